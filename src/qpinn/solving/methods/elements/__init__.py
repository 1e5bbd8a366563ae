"""Spline collocation on adaptive elements, for equations with conditions on the sides of a box.

Discretisation. Space has tensor-product B-splines, whose continuity matches the equation's order. The equation is
collocated at 4 to 11 Gauss points in each element, with one more row for each condition or flux across an interface.
An evolving problem takes the Radau steps of `qpinn.solving.stepping`. A steady one takes damped Newton steps from a
short least-squares series; if those fail, the caller falls back on least squares.

Refinement. Elements end on breakpoints, are graded towards the narrow features of the formulas, and are split where
their highest polynomial term is large. Each solve, called an attempt, has finer elements, shorter steps and, beyond an
open side, a wider domain than the last.

Error estimate. It is the largest of: the error implied by the difference between successive attempts; a tenth of the
highest terms, in space and in time; and, in a steady problem, the error that rounding the equation's terms could cause.
None of these is a residual, so bad conditioning cannot hide an error. A steady problem must also have a response to a
test source that converges under refinement, which a singular problem does not. An evolving one must not make ever
shorter waves grow ever faster.

Modules:

- `solution`: the entry point, `on_elements`.
- `pairing`, `posedness`: the assignment of a system's equations to unknowns, and the checks at the initial time.
- `refiner`, `attempts`: the refinement with its error estimate, and one solve.
- `mesh`, `sides`: the elements along each axis, and the truncation of open sides.
- `system`: the collocation rows and their Jacobian.
- `steady`: Newton's method for a steady problem.
- `stages`, `consistency`: the equations of a time step, and consistent values from which to start it.
- `factors`, `separable`: the direct linear solvers, and the separable preconditioner.
- `function`, `pieces`: the solution, and its approximation by polynomial pieces.
"""
