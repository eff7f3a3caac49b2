"""What each residual r costs. Every loss is r²/2 for |r| well below the scale c."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Loss(NamedTuple):
    cost: Callable[[Array, Array], Array]
    weight: Callable[[Array, Array], Array]  # The cost's slope over r, in (0, 1].


def _huber(r: Array, c: Array) -> Array:
    return jnp.where(jnp.abs(r) <= c, r * r / 2, c * (jnp.abs(r) - c / 2))


def _soft_l1(r: Array, c: Array) -> Array:
    # c²(√(1 + z) − 1), without the cancellation at small z.
    return r * r / (1 + jnp.sqrt(1 + (r / c) ** 2))


def _cauchy(r: Array, c: Array) -> Array:
    return c * c / 2 * jnp.log1p((r / c) ** 2)


LOSSES = {
    "linear": Loss(lambda r, c: r * r / 2, lambda r, c: jnp.ones_like(r)),
    "huber": Loss(_huber, lambda r, c: c / jnp.maximum(jnp.abs(r), c)),
    "soft_l1": Loss(_soft_l1, lambda r, c: 1 / jnp.sqrt(1 + (r / c) ** 2)),
    "cauchy": Loss(_cauchy, lambda r, c: 1 / (1 + (r / c) ** 2)),
}
