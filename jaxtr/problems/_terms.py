"""Vectorised indexing, and the terms that several collections share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxtr.problems._definition import count, mesh


def like(x: Array, values: ArrayLike) -> Array:
    """Constants in the dtype of x, so that they do not promote it."""
    return jnp.asarray(np.asarray(values), dtype=x.dtype)


def index(x: Array) -> Array:
    """1, 2, ..., len(x), in the dtype of x."""
    return like(x, count(len(x)))


def windows(x: Array, width: int, stride: int = 1) -> list[Array]:
    """The first, second, ... members of every window of `width` consecutive components."""
    return [x[k : len(x) - width + k + 1 : stride] for k in range(width)]


def blocks(x: Array, width: int) -> list[Array]:
    """The first, second, ... members of disjoint blocks; an incomplete last one is left out."""
    return windows(x, width, stride=width)


def stencil(
    x: Array, left: tuple[float, ...] = (0,), right: tuple[float, ...] = (0,)
) -> list[Array]:
    """..., x[i-1], x[i], x[i+1], ... for every i, with `left` and `right` beyond the ends."""
    padded = jnp.concatenate([like(x, left), x, like(x, right)])
    return windows(padded, len(left) + 1 + len(right))


def neighbour_sum(x: Array, before: int, after: int) -> Array:
    """For every i, the sum of x[i - before], ..., x[i + after] without x[i]."""
    band = stencil(x, (0,) * before, (0,) * after)
    return sum(band[1:before] + band[before + 1 :], start=band[0])


def squares(*residuals: Array) -> Array:
    """The sum of the squares of every component of every argument."""
    return sum((jnp.sum(r**2) for r in residuals[1:]), start=jnp.sum(residuals[0] ** 2))


def rosenbrock(a: Array, b: Array) -> Array:
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


def wood(a: Array, b: Array, c: Array, d: Array) -> Array:
    valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + 90 * (c**2 - d) ** 2 + (c - 1) ** 2
    return jnp.sum(valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10)


def powell(a: Array, b: Array, c: Array, d: Array) -> Array:
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def freudenstein_roth(a: Array, b: Array) -> Array:
    return squares(a + b * ((5 - b) * b - 2) - 13, a + b * ((1 + b) * b - 14) - 29)


def cliff(a: Array, b: Array) -> Array:
    return jnp.sum((a - 3) ** 2 / 10000 - (a - b) + jnp.exp(20 * (a - b)))


def fletcher(x: Array) -> Array:
    a, b = windows(x, 2)
    return 100 * squares(b - a + 1 - a**2)


def schmidt_vetters(x: Array, pi: float) -> Array:
    a, b, c = windows(x, 3)
    bell = jnp.exp(-(((a + c) / b - 2) ** 2))
    return -jnp.sum(1 / (1 + (a - b) ** 2) + jnp.sin((pi * b + c) / 2) + bell)


def negative_curvature_band(x: Array) -> Array:
    """The terms of NCB20 and NCB20B that couple 20 consecutive variables."""

    def band_sums(values: Array) -> Array:
        return jax.lax.reduce_window(values, 0.0, jax.lax.add, (20,), (1,), "VALID")

    saturated = band_sums(x / (1 + x**2))
    return jnp.sum(10 / index(saturated) * saturated**2 - 0.2 * band_sums(x))


def broyden_residual(x: Array, next_weight: float = 2) -> Array:
    before, _, after = stencil(x)
    return (3 - 2 * x) * x - before - next_weight * after + 1


def broyden_seven_diagonal(x: Array, next_weight: float) -> Array:
    half = len(x) // 2
    tridiagonal = jnp.sum(jnp.abs(broyden_residual(x, next_weight)) ** (7 / 3))
    return tridiagonal + jnp.sum(jnp.abs(x[:half] + x[half:]) ** (7 / 3))


def second_difference(x: Array, right: float = 0) -> Array:
    """2 x[i] - x[i-1] - x[i+1], with 0 beyond the left end and `right` beyond the right."""
    before, _, after = stencil(x, right=(right,))
    return 2 * x - before - after


def spacing(x: Array) -> float:
    """The width h of the mesh on [0, 1] whose interior points carry x."""
    return 1 / (len(x) + 1)


def boundary_value_residual(x: Array) -> Array:
    return second_difference(x) + spacing(x) ** 2 / 2 * (x + like(x, mesh(len(x))) + 1) ** 3
