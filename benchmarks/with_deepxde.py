"""One problem in DeepXDE, in float64: Adam for the first tenth of the time, then L-BFGS. Prints its curve."""

import os
import sys

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import torch
from common import Curve
from formulations import Formulation
from references import error, reference

name, budget = sys.argv[1], float(sys.argv[2])
problem, (points, expected) = Formulation(name), reference(name)
inside, edge, values = problem.points(2000, 600)
inputs = inside.shape[1]
dde.config.set_default_float("float64")
dde.config.set_random_seed(0)


def evaluate(x: torch.Tensor, u: torch.Tensor) -> tuple:
    slopes = [dde.grad.jacobian(u, x, i=0, j=j) for j in range(inputs)]
    curvatures = [dde.grad.hessian(u, x, i=i, j=j) for i, j in problem.second]
    return problem.evaluate(torch, list(x.split(1, dim=1)), u, slopes, curvatures)


def error_of(model: dde.Model) -> float:
    unit = (points - problem.centre) / problem.radius
    return error(name, model.predict(unit, operator=lambda x, u: torch.cat(evaluate(x, u)[1], dim=1)), expected)


class Watch(dde.callbacks.Callback):
    def __init__(self, until: float) -> None:
        super().__init__()
        self._until = until

    def on_epoch_end(self) -> None:
        curve.note(lambda: error_of(self.model))
        self.model.stop_training = curve.seconds > self._until


curve = Curve()
conditions = [dde.icbc.PointSetBC(edge, values[:, None])] if len(edge) else []
data = dde.data.PDE(
    dde.geometry.Hypercube([-1] * inputs, [1] * inputs), lambda x, u: evaluate(x, u)[0], conditions, anchors=inside
)
model = dde.Model(data, dde.nn.FNN([inputs, 20, 20, 20, 1], "tanh", "Glorot normal"))
model.compile("adam", lr=1e-3, verbose=0)
model.train(iterations=10**7, display_every=10**7, callbacks=[Watch(budget / 10)], verbose=0)
model.stop_training = False
dde.optimizers.set_LBFGS_options(maxiter=10**6, gtol=0)
# By default a step is 1,000 iterations, between which the error could not be read.
dde.optimizers.LBFGS_options.update(iter_per_step=50, fun_per_step=63)
model.compile("L-BFGS", verbose=0)
model.train(callbacks=[Watch(budget)], verbose=0)
curve.report()
