"""One problem in DeepXDE, in float64: Adam for the first tenth of the time, then L-BFGS. Prints its curve.

The arguments are the problem, the seconds and, optionally, the factor on the loss during L-BFGS.
"""

import os
import sys

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import torch
from common import Curve
from formulations import Formulation
from references import error, reference

name, budget = sys.argv[1], float(sys.argv[2])
# PyTorch's L-BFGS learns nothing from a step with y.s under 1e-10, whatever the size of the loss. So it stalls on a
# small loss, unless that is scaled up.
scale = float(sys.argv[3]) if sys.argv[3:] else 1e10
problem, (points, expected) = Formulation(name), reference(name)
sample = problem.sample()
dde.config.set_default_float("float64")
dde.config.set_random_seed(0)


def evaluate(x: torch.Tensor, u: torch.Tensor) -> tuple:
    def derivative(axes: tuple[int, ...]) -> torch.Tensor:
        return dde.grad.jacobian(derivative(axes[1:]), x, i=0, j=axes[0]) if axes else u

    slopes, higher = [derivative((axis,)) for axis in range(problem.inputs)], list(map(derivative, problem.higher))
    return problem.evaluate(torch, list(x.split(1, dim=1)), u, slopes, higher)


def error_of(model: dde.Model) -> float:
    found = model.predict(problem.query(points), operator=lambda x, u: torch.cat(evaluate(x, u)[1], dim=1))
    return error(name, found, expected)


class Watch(dde.callbacks.Callback):
    def __init__(self, until: float) -> None:
        super().__init__()
        self._until = until

    def on_epoch_end(self) -> None:
        curve.note(lambda: error_of(self.model))
        self.model.stop_training = curve.seconds > self._until


curve = Curve()
conditions = [dde.icbc.PointSetBC(sample.edge, sample.values[:, None])] if len(sample.edge) else []
weights = [1.0, sample.edge_weight][: 1 + len(conditions)]
cube = dde.geometry.Hypercube([-1] * (problem.inputs + 1), [1] * (problem.inputs + 1))
network = dde.nn.FNN(problem.layers, "tanh", "Glorot normal")
network.apply_feature_transform(lambda x: torch.cat(problem.features(torch, list(x.split(1, dim=1))), dim=1))
network.apply_output_transform(lambda x, y: problem.output(torch, list(x.split(1, dim=1)), y))
model = dde.Model(dde.data.PDE(cube, lambda x, u: evaluate(x, u)[0], conditions, anchors=sample.inside), network)
model.compile("adam", lr=1e-3, loss_weights=weights, verbose=0)
model.train(iterations=10**7, display_every=10**7, callbacks=[Watch(budget / 10)], verbose=0)
model.stop_training = False
dde.optimizers.set_LBFGS_options(maxiter=10**6, gtol=0)
# By default a step is 1,000 iterations, between which the error could not be read. Evaluations are left unlimited, as
# their limit cuts the last line search short.
dde.optimizers.LBFGS_options.update(iter_per_step=50, fun_per_step=1000)
model.compile("L-BFGS", loss_weights=[scale * weight for weight in weights], verbose=0)
model.train(callbacks=[Watch(budget)], verbose=0)
curve.report()
