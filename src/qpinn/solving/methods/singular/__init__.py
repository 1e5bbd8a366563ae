"""Singular control, as with proportional trading costs, by explicit finite differences on a lattice.

`problems.singular` states the equation. There are at most two states, and the controlled ones are shares of wealth. No
control acts inside the no-trade region, whose low and high boundaries along a controlled state are called its edges.

Discretisation. Each explicit Euler step is followed by the best control from every point, which is a running maximum.
An edge is located between the points, as the root of the equation's residual on the controlled value.

Refinement and error. The error is estimated from a second march on every other point. The lattice's spacing is then
reduced according to that error, and the sampled times and any uncontrolled state are refined where the edges move fast.

Fields. The value and each edge become fields of polynomial pieces. Where an edge rests on a limit, its polynomial may
pass the limit and the readout clips it, which keeps a kink out of the circuit. With two controlled states, an edge is a
function of the equation's `invariant`, which its control leaves unchanged.

- `lattice`, `meshes`: the points of the controlled states; the sampled times and the points of any other state.
- `stencil`, `stepper`: the finite differences, and the time steps.
- `edges`, `diagonal`: the edges, and their corners on the limit on the sum of two states.
- `samples`: the value and the edges as tables.
- `refiner`: refinement and the error estimate.
- `banded`, `pieces`: the entry point `solve`, and the fields.
"""
