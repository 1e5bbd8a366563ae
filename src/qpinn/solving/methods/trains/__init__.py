"""Tensor trains, for problems in many variables.

A train is rebuilt from a function's values on fibres, which are lines through random sample points. This is cross
approximation, or a cross for short. Small singular values are dropped, so the bonds (the train's ranks) adapt.

Open sides, and portfolios. Paths of the linearised equation's diffusion show where the solution matters. They supply
the samples, and each axis has the Gauss nodes of their distribution. The part of the equation that acts on each
variable alone is solved exactly. The rest takes adaptive Runge-Kutta steps of order 5, by Lawson's integrating factor.
An unstable march is repeated with capped first derivatives.

Conditions on all sides. The conditions are extended into the box, and an approximate inverse corrects the residual
until the solution stops changing. Time is one more axis.

Refinement. Each solve has fresh samples, a lower threshold for singular values, and more nodes where the highest terms
matter.

Error. The estimate is the larger of the difference between solves, at the test points and where a search finds it
largest, and a check that shares no points with the solve. For a march, the check averages the crosses' errors along
fresh paths, which by the Feynman-Kac formula gives the solution's error; some paths are aimed at the peaks of the
formulas. With conditions on all sides, it is a search for the largest residual that the cross missed. In so many
variables no sample covers the box, so a narrow feature that the formulas do not reveal can go unseen.

- `fibres`: cross approximation.
- `marcher`, `paths`, `propagator`, `stepper`: the method for open sides.
- `corrector`, `inverse`: the method for conditions on all sides.
- `levels`: the refinement and the error estimate that both share.
- `solution`: the entry point `on_a_train`, which `solving.many` calls, and the field.
"""
