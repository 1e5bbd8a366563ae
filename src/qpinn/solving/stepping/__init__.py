"""Adaptive implicit time-stepping, shared by the methods that march in time.

Each step is a Radau IIA collocation polynomial, whose stages are solved by Newton's method. With an obstacle, that is
policy iteration. The local error is estimated from the polynomial's highest Legendre term, and sets the next step's
length. Steps end on breakpoints in time, close in on brief events, and are kept short while a disturbance grows. A
"march" is one pass over the time range. The calling method estimates the global error by comparing successive marches.

Terms: a "share" of a march is a fraction of its duration. "Slopes" are the partial derivatives of a residual with
respect to the derivatives that it takes. A "strip" is the part of the box beside a condition with a kink, in which the
error is not checked.

For any discretisation:

- `radau`: the method, its Newton iteration and the loop over steps.
- `control`: the step size controller.
- `stops`: the times at which the steps of an `Evolution` must end.
- `gmres`: the iterative linear solver.
- `dense_output`: the solution between the ends of steps.

For a `BoundaryProblem`, on elements or on cells:

- `start`: the initial values, and tests of well-posedness.
- `in_space`: the interface that a discretisation in space implements.
- `implicit`: the steps for implicit equations of any order in time.
- `monitor`: the record of a march, and the error allowed in each step.
- `growth`: the growth rates of small disturbances.
- `breakdown`: the diagnosis of a march that could not finish.
"""
