"""Physics-informed networks, for equations whose solutions are known."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxtr


class Network(NamedTuple):
    groups: Any  # For `least_squares`.
    start: Any
    error: Callable[[Any], float]  # Relative, in the 2-norm, away from the training points.


def weights(sizes: tuple[int, ...], rng: Any, dtype: Any) -> Any:
    return [
        (rng.normal(0, fan_in**-0.5, (fan_in, fan_out)).astype(dtype), np.zeros(fan_out, dtype))
        for fan_in, fan_out in pairwise(sizes)
    ]


def output(layers: Any, point: Any) -> Any:
    for matrix, bias in layers[:-1]:
        point = jnp.tanh(point @ matrix + bias)
    return (point @ layers[-1][0] + layers[-1][1])[0]


def _network(interior: Any, exact: Any, width: int, points: int, seed: int, dtype: Any) -> Network:
    """On the unit square, with the solution given on its edges."""
    rng = np.random.default_rng(seed)
    inside, edge = rng.random((points, 2)), rng.random((points // 4, 2))
    edge[np.arange(len(edge)), rng.integers(2, size=len(edge))] = rng.integers(2, size=len(edge))
    groups = {
        "interior": jaxtr.per_row(interior, inside.astype(dtype)),
        "edge": jaxtr.per_row(lambda w, z: 10 * (output(w, z) - exact(z)), edge.astype(dtype)),
    }
    tested = rng.random((2000, 2)).astype(dtype)

    @jax.jit
    def error(layers: Any) -> Any:
        found, wanted = jax.vmap(lambda z: (output(layers, z), exact(z)))(tested)
        return jnp.linalg.norm(found - wanted) / jnp.linalg.norm(wanted)

    return Network(groups, weights((2, width, width, 1), rng, dtype), lambda w: float(error(w)))


def poisson(width: int = 30, points: int = 400, seed: int = 0, dtype: Any = float) -> Network:
    def exact(z: Any) -> Any:
        return jnp.sin(2 * np.pi * z[0]) * jnp.cos(3 * z[1])

    def interior(layers: Any, z: Any) -> Any:
        return jnp.trace(jax.hessian(output, 1)(layers, z)) + (4 * np.pi**2 + 9) * exact(z)

    return _network(interior, exact, width, points, seed, dtype)


def burgers(width: int = 30, points: int = 400, seed: int = 0, dtype: Any = float) -> Network:
    """A front that travels at speed 1/2, in the coordinates (t, x)."""
    viscosity = 0.02

    def exact(z: Any) -> Any:
        return jax.nn.sigmoid((0.25 + z[0] / 2 - z[1]) / (2 * viscosity))

    def interior(layers: Any, z: Any) -> Any:
        u, (u_t, u_x) = jax.value_and_grad(output, 1)(layers, z)
        return u_t + u * u_x - viscosity * jax.hessian(output, 1)(layers, z)[1, 1]

    return _network(interior, exact, width, points, seed, dtype)


NETWORKS = {"Poisson": poisson, "Burgers": burgers}
