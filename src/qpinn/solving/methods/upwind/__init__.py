"""Upwind finite differences along one state that may not fall below zero, such as wealth with an income.

Where wealth can reach its floor, many functions solve the HJB equation, and upwinding selects the right one. This
method takes the problems with an income that `endogenous` cannot: those with a factor, a ranged parameter, jumps, `eis`
or no horizon. It also takes an income without bills where the tolerance is below 1e-3 or the model is to be trained.

Discretisation. The differences are in log(wealth/income level), and are exact for functions that are linear in that or
in wealth. The flow from income and spending is upwinded by Godunov's flux, to third order. Near zero wealth it takes a
two-point stencil, which is monotone and exact only for functions linear in wealth. A lone factor gets a spline. Ranged
parameters, and two or more factors, share one polynomial. Time steps are backward differences of second order (BDF2),
solved by policy iteration with one banded matrix, and restart where the income jumps.

Refinement and error. Each march refines one of three things: the time steps, the spacing in wealth, or the other
states. Its difference from the march before measures the error from that one. The differences are taken to fall no
faster than at first order, as they do beside a kink, and the three errors are added. The reported residual is the last
difference.

- `differences`: the points and the stencils.
- `stepper`, `blocks`: the time steps, and their linear systems.
- `marcher`: the entry point `solve`, refinement and the error estimate.
- `pieces`: polynomial pieces, each raised in degree or cut until it agrees with the march at its own test points.
"""
