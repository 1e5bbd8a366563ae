"""Least squares on hp-adaptive cells: for walls, sources that jump along a curve, and systems unsuited to elements.

Discretisation. The box is cut into smaller boxes, the cells, each with one polynomial for every unknown. No mesh
follows the walls: a wall simply cuts through cells, and only points inside the domain are used. The Gauss-Newton method
minimises the residuals of the equations, of the conditions, and of continuity between cells. Each cell becomes one
piece of the result.

An evolving problem is marched in time if it can be. The cells then divide space alone, their coefficients take the
Radau steps of `qpinn.solving.stepping`, and a cell may become several pieces in time. Otherwise time is one more axis
of the cells, and all times are fitted at once.

Refinement. The first cells are cut at breakpoints, at re-entrant corners and between separate parts of the domain, and
are graded towards narrow features. The cells with the largest residuals are then refined: a cell's degrees rise while
its residual falls geometrically, and otherwise it is split.

Error estimate. The final solve refines every cell. The estimate is chiefly the largest of: the error implied by the
difference from the previous solve, at the rate at which the residual fell; the largest mismatch in a value, on a wall
or between cells; and the error that the residual could cause. `refiner` and `marcher` give the details. Whether there
are enough conditions is checked outside this package, in `qpinn.solving.missing_conditions`.

Modules:

- `cell`, `mesh`, `vertices`: one cell, the initial cells and their refinement, and re-entrant corners.
- `rows`, `units`: the weighted residuals, and the relative scales of a system's unknowns.
- `factors`: the block-sparse least-squares solver.
- `refiner`, `discretisation`, `newton`: the refinement without time-stepping, its first guesses, and one solve.
- `marcher`, `section`, `stages`, `stacked`: the refinement with time-stepping, the problem without its time axis, the
  equations of a step, and their rows.
- `function`, `trajectory`: the solution, without and with time-stepping.
- `solution`, `advice`: its conversion to a field, and the diagnosis if the tolerance is missed.
"""
