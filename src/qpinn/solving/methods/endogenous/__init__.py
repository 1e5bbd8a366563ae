"""Spending and saving above a floor on wealth, by Carroll's method of endogenous grids.

It solves problems with an income or bills in a market without factors, and needs no search and no linear system.
`problems.saving` defines the surplus (wealth above its floor), the income level, and the two unknowns: k, which is
spending per unit of needs, and the certainty equivalent e.

Discretisation. log k and log e are tabulated on a uniform grid in the log of the surplus. The risk tolerance follows
from the slope of spending, and the portfolio weights from that. A time step solves spending, survival and returns
separately, each exactly, in a symmetric order (Strang splitting), and so is of second order. Steps end on every date
and shorten before it. The income level scales out if no other sum is in money; otherwise one Chebyshev polynomial
represents the dependence on it.

Refinement and error. Each march halves the time steps, and refines the surplus and the level where they need it. A
field's error is the sum of all later differences between marches, extrapolated at the rate seen so far, or the error of
interpolating its table if that is larger. The value, spending, the risk tolerance and any hedge each become a field.

- `grids`: the times, surpluses and income levels.
- `frontier`: the optimal portfolios, tabulated against risk aversion.
- `steps`: the three parts of a time step.
- `march`: one march, from the horizon back to today.
- `checked`: the part of the domain on which the tolerance applies.
- `marcher`: the entry point `solve`, refinement and the error estimate.
- `pieces`: polynomial pieces fitted to a table.
"""
