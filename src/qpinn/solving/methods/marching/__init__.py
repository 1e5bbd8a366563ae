"""The method of lines on an open domain: collocation on a sparse grid in the states, and Radau steps in time.

Time steps. Radau collocation has 4 to 10 stages and an adaptive length, and a step ends on each date. Newton's method
solves the stages, which on an HJB equation is policy iteration. Jumps add the solution's values at the states after a
jump to the equation. With no horizon, the march runs on with growing steps until the solution stops changing, so that
it ends on the stable steady solution.

Points. One polynomial on a sparse grid of Leja points starts from degree 2, which is exact for linear markets. Its
degrees grow where the highest terms matter. Up to three axes get splines of degree 7 instead, where the polynomial
meets a kink, stalls or turns unstable. Their elements end on breakpoints, and are refined where the error arises.

Domain. A state's range is not a boundary. The grid covers where the states go under the solved policy's own
risk-adjusted drift, until the probability of going further is well below the tolerance. Its size is given as an
`action`, which is minus the log of that probability (see `truncation.region`).

Refinement and error. Each march has more points, a wider domain and shorter steps than the last, so that successive
marches do not share an error. An unstable march is repeated with a capped gradient, then with splines, then with
reflecting ends, then with finer elements. The error is unknown after one march, and afterwards is the largest of:

- the sum of all later differences between marches, extrapolated from the last at their rate of decrease;
- the splines' error, from the linearised equation with the residual between their points as its source;
- the time steps' error;
- the residual on fresh points, which counts even if the answers agree.

The grids are in `solving.grids`. The entry point is `solving.evolving`, which also tries least squares where three or
more states move and the solution is not smooth.

- `marcher`: the `Method`, which sets the steps and the domain of each march.
- `stepper`: the equations of one Radau step.
- `indicators`, `estimate`: the error indicators of one march, and its comparison with earlier ones.
- `adaptation`: the points of the next march.
- `pieces`: polynomial pieces from the best march.
"""
