"""One problem in jinns, in float64, with its SSBroyden optimiser. Prints (seconds, error) pairs.

Training goes in stretches so that the error can be read. jinns compiles for each; only one compilation is counted.
"""

import json
import sys
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import jinns
from common import timed
from formulations import Formulation
from references import error, reference

jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("ignore", "Missing boundary")

name, budget = sys.argv[1], float(sys.argv[2])
problem, (points, expected) = Formulation(name), reference(name)
inside, edge, values = problem.points(2000, 600)
inputs, key = inside.shape[1], jax.random.PRNGKey(0)
hidden = [part for size in (inputs, 20, 20) for part in ((eqx.nn.Linear, size, 20), (jax.nn.tanh,))]
network, weights = jinns.nn.PINN_MLP.create(key=key, eqx_list=(*hidden, (eqx.nn.Linear, 20, 1)), eq_type="PDEStatio")
params = jinns.parameters.Params(nn_params=weights, eq_params={"unused": jnp.zeros(1)})


def evaluate(x: jax.Array, params: object) -> tuple:
    def value(x: jax.Array) -> jax.Array:
        return network(x, params)[0]

    hessian = jax.hessian(value)(x)
    return problem.evaluate(
        jnp, list(x), value(x), list(jax.grad(value)(x)), [hessian[i, j] for i, j in problem.second]
    )


class Equation(jinns.loss.PDEStatio):
    def equation(self, x: jax.Array, u: object, params: object) -> jax.Array:
        return evaluate(x, params)[0][None]


data = jinns.data.CubicMeshPDEStatio(
    key=key, n=len(inside), dim=inputs, min_pts=(-1.0,) * inputs, max_pts=(1.0,) * inputs
)
data = eqx.tree_at(lambda mesh: mesh.omega, data, jnp.array(inside))
observed = None
if len(edge):
    observed = jinns.data.DataGeneratorObservations(
        key=key, observed_pinn_in=jnp.array(edge), observed_values=jnp.array(values[:, None])
    )
shares = jinns.loss.LossWeightsPDEStatio(dyn_loss=1.0, observations=1.0 if len(edge) else None)
loss = jinns.loss.LossPDEStatio(u=network, dynamic_loss=Equation(), loss_weights=shares, params=params)
optimizer = jinns.optimizers.scale_by_SSBroyden_family()


def callback_value(params: object, batch: object, loss: object) -> jax.Array:
    return loss.evaluate(params, batch)[0]


def callback_gradient(params: object, batch: object, loss: object) -> object:
    return jax.grad(callback_value)(params, batch, loss)


inner = {"value": "train_loss_value", "grad_pt": "grads", "batch": "batch", "loss": "loss"}
extras = {name: jinns.solver.GetJinnsVariableName(own) for name, own in inner.items()}
extras |= {"value_fn": callback_value, "grad_fn": callback_gradient}
answer = jax.jit(jax.vmap(lambda x, params: jnp.stack(evaluate(x, params)[1]), (0, None)))


def train(steps: int, params: object, state: object) -> tuple:
    result = jinns.solve(
        n_iter=steps,
        init_params=params,
        data=data,
        loss=loss,
        optimizer=optimizer,
        opt_state=state,
        obs_data=observed,
        verbose=False,
        extra_optax_args_and_kwargs=extras,
    )
    return jax.block_until_ready((result[0], result[5]))


(params, state), elapsed = timed(lambda: train(1, params, None))
compilation = timed(lambda: train(1, params, state))[1]
curve, steps = [], 100
while elapsed < 0.9 * budget:
    (params, state), seconds = timed(lambda steps=steps, params=params, state=state: train(steps, params, state))
    seconds = max(seconds - compilation, 0.2)
    elapsed += seconds
    curve.append((elapsed, error(name, answer((points - problem.centre) / problem.radius, params), expected)))
    steps = max(20, int(steps / seconds * min(budget / 2.5, budget - elapsed)))
print("\n" + json.dumps(curve))
