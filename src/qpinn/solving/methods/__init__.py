"""The classical numerical methods, one package for each discretisation. No package imports another.

- `marching`: collocation on a sparse grid with Radau time steps, for portfolios and other equations on open domains.
- `endogenous`: the method of endogenous grids, for spending and saving from an income.
- `upwind`: upwind finite differences, for the problems with an income that `endogenous` does not take.
- `singular`: explicit finite differences for singular control, as with trading costs.
- `elements`: spline collocation on adaptive elements, for equations with side conditions on a box.
- `cells`: piecewise polynomial least squares, for domains with walls and for some systems.
- `trains`: tensor trains, for problems in many variables.
- `least_squares`: one Chebyshev series on the whole box, for what the others cannot take.

`solving.choice` picks the method, and `solving.adaptivity.loop` refines it until its estimated error is small enough.

Some terms are common to all. A march is one pass of time-stepping over the whole duration; s is the share of that
duration already marched, and F the unknown. The answers are the quantities to which the tolerance applies, and a
sensitivity is the error in them per unit of error in some other quantity. A field is one function that a solve returns.
It is made of pieces, each a polynomial on a box, and the allowance is the error that those may add.
"""
