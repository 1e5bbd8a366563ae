"""Least-squares collocation with one polynomial on the whole box, for problems that elements cannot take.

Discretisation. The Levenberg-Marquardt method fits a sparse Chebyshev series on Hammersley points. Time, if there is
any, is one more axis.

Refinement (in `fitting.series`). Each round adds the coefficients that would reduce the residual most for their number,
up to 3,200. Past 1,000 it stops once its rate of progress could neither reach the tolerance nor gain a digit, so a
tolerance far out of reach can give a slightly worse answer than one just within reach. In four or more inputs, a sum of
a few products is tried too.

Error (in `fitting.fit.Round`). The estimate is the last difference between rounds. It is enlarged where the residual on
fresh points fell slowly, and reduced only by what that fell beyond a thousandfold. A large residual counts even if the
answers agree. So does the residual times the equation's largest amplification of a residual. A fit over all of time can
miss a small disturbance that grows, so the residual also counts times the growth that `stepping.growth` bounds.

- `warm_start`: the entry point `solve`, and the checks for unstable, inconsistent, undetermined and ill-conditioned
  problems.
- `products`: the sum of a few products.
"""
