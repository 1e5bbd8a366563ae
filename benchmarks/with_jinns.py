"""One problem in jinns, in float64, with SSBroyden or with natural gradients of a given ridge. Prints its curve."""

import sys
import warnings
from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import jinns
import numpy as np
import optax
from common import Curve
from formulations import Formulation
from jax.experimental import io_callback
from jinns.validation import AbstractValidationModule
from references import error, reference

jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("ignore", "Missing boundary")

name, budget, method = sys.argv[1], float(sys.argv[2]), sys.argv[3]
problem, (points, expected) = Formulation(name), reference(name)
inside, edge, values, edge_weight = problem.sample()
columns, key = inside.shape[1], jax.random.PRNGKey(0)
layers = [part for sizes in pairwise(problem.layers) for part in ((eqx.nn.Linear, *sizes), (jax.nn.tanh,))]
network, weights = jinns.nn.PINN_MLP.create(
    key=key,
    eqx_list=tuple(layers[:-1]),
    eq_type="PDEStatio",
    input_transform=lambda x, params: jnp.stack(problem.features(jnp, list(x))),
    output_transform=lambda x, y, params: problem.output(jnp, list(x), y),
)
params = jinns.parameters.Params(nn_params=weights, eq_params={"unused": jnp.zeros(1)})


def evaluate(x: jax.Array, params: object) -> tuple:
    def derivative(x: jax.Array, axes: tuple[int, ...] = ()) -> jax.Array:
        if not axes:
            return network(x, params)[0]
        return jax.jvp(lambda at: derivative(at, axes[1:]), (x,), (jnp.eye(columns)[axes[0]],))[1]

    slopes = [derivative(x, (axis,)) for axis in range(problem.inputs)]
    return problem.evaluate(jnp, list(x), derivative(x), slopes, [derivative(x, axes) for axes in problem.higher])


class Equation(jinns.loss.PDEStatio):
    def equation(self, x: jax.Array, u: object, params: object) -> jax.Array:
        return evaluate(x, params)[0][None]


def callback_value(params: object, batch: object, loss: object) -> jax.Array:
    return loss.evaluate(params, batch)[0]


def callback_gradient(params: object, batch: object, loss: object) -> object:
    return jax.grad(callback_value)(params, batch, loss)


def optimiser() -> dict[str, object]:
    if method != "ssbroyden":
        search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=15)
        return {"optimizer": jinns.optimizers.vanilla_ngd(gram_reg=float(method), linesearch=search)}
    inner = {"value": "train_loss_value", "grad_pt": "grads", "batch": "batch", "loss": "loss"}
    extras = {name: jinns.solver.GetJinnsVariableName(own) for name, own in inner.items()}
    extras |= {"value_fn": callback_value, "grad_fn": callback_gradient}
    return {"optimizer": jinns.optimizers.scale_by_SSBroyden_family(), "extra_optax_args_and_kwargs": extras}


def is_time_up(params: object) -> np.bool_:
    curve.note(lambda: jax.tree.map(np.array, params))
    return np.bool_(curve.seconds > budget)


class Watch(AbstractValidationModule):
    """Keeps parameters from inside the one compiled loop. Their errors are measured afterwards."""

    call_every: int = eqx.field(kw_only=True, default=20 if method == "ssbroyden" else 1)

    def __call__(self, params: object) -> tuple:
        return self, io_callback(is_time_up, jax.ShapeDtypeStruct((), bool), params), jnp.zeros(()), False


curve = Curve()
data = jinns.data.CubicMeshPDEStatio(
    key=key, n=len(inside), dim=columns, min_pts=(-1.0,) * columns, max_pts=(1.0,) * columns
)
data = eqx.tree_at(lambda mesh: mesh.omega, data, jnp.array(inside))
observed = None
if len(edge):
    observed = jinns.data.DataGeneratorObservations(
        key=key, observed_pinn_in=jnp.array(edge), observed_values=jnp.array(values[:, None])
    )
shares = jinns.loss.LossWeightsPDEStatio(dyn_loss=1.0, observations=edge_weight if len(edge) else None)
loss = jinns.loss.LossPDEStatio(u=network, dynamic_loss=Equation(), loss_weights=shares, params=params)
jinns.solve(
    n_iter=200_000,
    init_params=params,
    data=data,
    loss=loss,
    obs_data=observed,
    validation=Watch(),
    verbose=False,
    **optimiser(),
)
answer = jax.jit(jax.vmap(lambda x, params: jnp.stack(evaluate(x, params)[1]), (0, None)))
curve.report(lambda kept: error(name, answer(problem.query(points), kept), expected))
