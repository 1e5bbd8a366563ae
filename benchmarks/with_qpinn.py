"""One problem in qpinn, at a ladder of tolerances. Prints its curve, in which each point is a solve of its own."""

import json
import sys

import numpy as np
from references import error, reference

import qpinn

name, curve = sys.argv[1], []
points, expected = reference(name)
qpinn.solve(name, tol=0.1)  # Keeps imports off the clock.
for tol in map(float, sys.argv[2:]):
    solution = qpinn.solve(name, tol=tol)
    answers = solution.evaluate(dict(zip(solution.problem.inputs, points.T, strict=True)))
    found = [answers["value"]]
    if "allocation" in answers:
        exponent = 1 - solution.problem.spec.investor.risk_aversion
        found = [exponent * np.log(answers["certainty_equivalent"]), *answers["allocation"].values()]
    curve.append((solution.seconds, error(name, np.column_stack(found), expected)))
print(json.dumps(curve))
