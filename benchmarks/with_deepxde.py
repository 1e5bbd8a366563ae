"""One problem in DeepXDE, in float64: Adam for the first third of the time, then L-BFGS. Prints its curve."""

import json
import os
import sys
import time

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import torch
from formulations import Formulation
from references import error, reference

name, budget = sys.argv[1], float(sys.argv[2])
problem, (points, expected) = Formulation(name), reference(name)
inside, edge, values = problem.points(2000, 600)
inputs, curve = inside.shape[1], []
dde.config.set_default_float("float64")
dde.config.set_random_seed(0)


def evaluate(x: torch.Tensor, u: torch.Tensor) -> tuple:
    slopes = [dde.grad.jacobian(u, x, i=0, j=j) for j in range(inputs)]
    curvatures = [dde.grad.hessian(u, x, i=i, j=j) for i, j in problem.second]
    return problem.evaluate(torch, list(x.split(1, dim=1)), u, slopes, curvatures)


class Clock(dde.callbacks.Callback):
    """Records the error about once a second, off the clock, and stops training at `until`."""

    def __init__(self) -> None:
        super().__init__()
        self.began, self.until = time.perf_counter(), budget / 3

    def on_epoch_end(self) -> None:
        now = time.perf_counter()
        self.model.stop_training = now - self.began > self.until
        if not curve or now - self.began > curve[-1][0] + 1 or self.model.stop_training:
            found = self.model.predict(
                (points - problem.centre) / problem.radius, operator=lambda x, u: torch.cat(evaluate(x, u)[1], dim=1)
            )
            curve.append((now - self.began, error(name, found, expected)))
            self.began += time.perf_counter() - now


clock = Clock()
conditions = [dde.icbc.PointSetBC(edge, values[:, None])] if len(edge) else []
data = dde.data.PDE(
    dde.geometry.Hypercube([-1] * inputs, [1] * inputs), lambda x, u: evaluate(x, u)[0], conditions, anchors=inside
)
model = dde.Model(data, dde.nn.FNN([inputs, 20, 20, 20, 1], "tanh", "Glorot normal"))
model.compile("adam", lr=1e-3, verbose=0)
model.train(iterations=10**7, display_every=10**7, callbacks=[clock], verbose=0)
clock.until, model.stop_training = budget, False
dde.optimizers.set_LBFGS_options(maxiter=10**6, gtol=0)
dde.optimizers.LBFGS_options.update(iter_per_step=50, fun_per_step=63)
model.compile("L-BFGS", verbose=0)
model.train(callbacks=[clock], verbose=0)
print("\n" + json.dumps(curve))
