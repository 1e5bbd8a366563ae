"""Derivatives and Jacobians of a JAX function, by automatic differentiation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qpinn.arrays import Array, Order, Orders

Core = Callable[[Any, Any], Any]
"""A function from a vector of parameters and points (N, inputs) to the value at each point. JAX compiles the
derivatives once for each core."""

# NumPy points are evaluated in blocks of one of these two sizes, as JAX compiles again for every new size.
_SMALL_BLOCK, _BLOCK = 32, 256


def derivatives(core: Core, parameters: Array, points: Array, orders: Orders) -> Array:
    """Return the core's derivatives at the points: shape (orders, N). With JAX arrays, this can be traced."""
    if isinstance(parameters, np.ndarray) and isinstance(points, np.ndarray):
        return _in_blocks(lambda rows: _derivatives(core, orders, parameters, points[rows]), len(points))
    return _derivatives(core, orders, parameters, points)


def jacobian(core: Core, parameters: Array, points: Array, orders: Orders, slopes: Array) -> Array:
    """The gradient of sum_k slopes[k] * derivatives[k] at each point: shape (parameters, N)."""
    return _in_blocks(lambda rows: _jacobian(core, orders, parameters, points[rows], slopes[:, rows]), len(points))


def _in_blocks(function: Callable[[Array], Any], count: int) -> Array:
    size = _SMALL_BLOCK if count <= 3 * _SMALL_BLOCK else _BLOCK
    with jax.enable_x64(True):
        found = [function(np.arange(first, first + size).clip(max=count - 1)) for first in range(0, count, size)]
        return np.hstack(found)[:, :count]


@partial(jax.jit, static_argnums=(0, 1))
def _derivatives(core: Core, orders: Orders, parameters: Any, points: Any) -> Any:
    """Differentiate by nested forward mode. Derivatives of the same total order share one vectorised computation, so
    the compiled code does not grow with the number of inputs."""

    def along(directions: Any) -> Any:
        function = partial(core, parameters)
        for direction in directions:
            function = partial(_slope, function, direction)
        return function(points)

    rows: dict[Order, Any] = {}
    for total in dict.fromkeys(map(sum, orders)):
        own = [order for order in orders if sum(order) == total]
        directions = np.array([np.eye(len(order)).repeat(order, axis=0) for order in own])
        rows |= dict(zip(own, jax.vmap(along)(directions), strict=True))
    return jnp.stack([rows[order] for order in orders])


def _slope(function: Callable[[Any], Any], direction: Any, points: Any) -> Any:
    return jax.jvp(function, (points,), (jnp.broadcast_to(direction, points.shape),))[1]


@partial(jax.jit, static_argnums=(0, 1))
def _jacobian(core: Core, orders: Orders, parameters: Any, points: Any, slopes: Any) -> Any:
    def weighted(parameters: Any, point: Any, slopes: Any) -> Any:
        return slopes @ _derivatives(core, orders, parameters, point[None])[:, 0]

    return jax.vmap(jax.grad(weighted), (None, 0, 1), 1)(parameters, points, slopes)
