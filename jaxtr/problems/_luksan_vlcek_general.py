"""Lukšan and Vlček's problems 1 to 22: general objectives."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.problems import _terms as terms
from jaxtr.problems._definition import (
    CHAINED_PAIRS,
    PAIRS,
    AtLeast,
    Collection,
    arch,
    count,
    cycle,
    mesh,
)
from jaxtr.problems._terms import blocks, index, like, spacing, squares, stencil, windows

SOURCE = "Lukšan and Vlček, report V-897, as numbered in their TEST28"
collection = Collection("LV", SOURCE)
define = collection.define


@define(1, "Chained Rosenbrock", cycle(-1.2, 1), PAIRS, 0)
def chained_rosenbrock(x: Array) -> Array:
    return terms.rosenbrock(*windows(x, 2))


@define(2, "Chained Wood", cycle(-2, 0, first=(-3, -1, -3, -1)), CHAINED_PAIRS, 0)
def chained_wood(x: Array) -> Array:
    return terms.wood(*windows(x, 4, stride=2))


@define(3, "Chained Powell singular", cycle(3, -1, 0, 1), CHAINED_PAIRS, 0)
def chained_powell(x: Array) -> Array:
    return terms.powell(*windows(x, 4, stride=2))


@define(4, "Chained Cragg and Levy", cycle(2, first=(1,)), CHAINED_PAIRS)
def chained_cragg_levy(x: Array) -> Array:
    a, b, c, d = windows(x, 4, stride=2)
    return jnp.sum(
        (jnp.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + jnp.tan(c - d) ** 4 + a**8 + (d - 1) ** 2
    )


@define(7, "Seven-diagonal generalisation of Broyden tridiagonal", cycle(-1), CHAINED_PAIRS)
def seven_diagonal_broyden(x: Array) -> Array:
    return terms.broyden_seven_diagonal(x, next_weight=1)


def _partners(values: Array) -> list[Array]:
    """For every j, the values at j - 2, ..., j + 2 and half the vector away from j."""
    half = len(values) // 2
    opposite = jnp.concatenate([values[half : 2 * half], values[: len(values) - half]])
    return [*stencil(values, (0, 0), (0, 0)), opposite]


def _partner_sum(x: Array, term: Callable[..., Array], *values: Array) -> Array:
    """For every j, the sum over its partners i of term(weight, (i + j) / 10, values at i)."""
    j = count(len(x))
    half = len(x) // 2
    indices = [j - 2, j - 1, j, j + 1, j + 2, np.where(j <= half, j + half, j - half)]
    total = jnp.zeros_like(x)
    for i, *at_i in zip(indices, *map(_partners, values), strict=True):
        weight = 5 * (1 + i % 5 + j % 5) * ((i >= 1) & (i <= len(x)))
        total += term(like(x, weight), like(x, (i + j) / 10), *at_i)
    return total


def _nazareth_sum(x: Array) -> Array:
    return _partner_sum(x, lambda a, b, sin, cos: a * sin + b * cos, jnp.sin(x), jnp.cos(x))


@define(8, "Sparse modification of Nazareth trigonometric", lambda n: np.full(n, 1 / n), AtLeast(6))
def sparse_nazareth(x: Array) -> Array:
    return jnp.mean((len(x) + index(x) - _nazareth_sum(x)) ** 2)


@define(9, "Another trigonometric", lambda n: np.full(n, 1 / n), AtLeast(6))
def another_trigonometric(x: Array) -> Array:
    return jnp.mean(_nazareth_sum(x) + index(x) * (1 - jnp.cos(x)))


@define(10, "Toint trigonometric", cycle(1), AtLeast(6))
def toint_trigonometric(x: Array) -> Array:
    angle = (1 + index(x) / 10) * x
    return jnp.mean(_partner_sum(x, lambda a, b, other: a * jnp.sin(angle + other + b), angle))


@define(12, "Generalisation of the Brown function 1", cycle(0, -1), PAIRS)
def brown_1(x: Array) -> Array:
    a, b = blocks(x, 2)
    return terms.cliff(a, b) + jnp.sum(a - 3) ** 2


@define(13, "Generalisation of the Brown function 2", cycle(-1, 1), PAIRS, 0)
def brown_2(x: Array) -> Array:
    def power(base: Array, exponent: Array) -> Array:
        # The floor keeps the derivatives of the logarithm finite at the minimiser, 0.
        return base * jnp.exp(exponent * jnp.log(jnp.maximum(base, jnp.finfo(x.dtype).eps ** 2)))

    a, b = blocks(x**2, 2)
    return jnp.sum(power(a, b) + power(b, a))


@define(14, "Discrete boundary value", arch, AtLeast(3), 0)
def discrete_boundary_value(x: Array) -> Array:
    return squares(terms.boundary_value_residual(x))


@define(16, "Banded trigonometric", cycle(1), AtLeast(3))
def banded_trigonometric(x: Array) -> Array:
    before, _, after = stencil(jnp.sin(x))
    return jnp.sum(index(x) * (1 - jnp.cos(x) + before - after))


def _slope_energy(x: Array, left: float = 0, right: float = 0) -> Array:
    """The trapezoidal rule for the integral of the squared slope, by central differences."""
    before, _, after = stencil(x, (left,), (right,))
    return (squares(x[0] - left, x[-1] - right) / 2 + squares(after - before) / 4) / spacing(x)


@define(17, "Variational 1", arch, AtLeast(3))
def variational_1(x: Array) -> Array:
    return _slope_energy(x) / 2 + spacing(x) * jnp.sum(jnp.expm1(x))


@define(18, "Variational 2", arch, AtLeast(3))
def variational_2(x: Array) -> Array:
    return _slope_energy(x) - spacing(x) * jnp.sum(x**2 + 2 * like(x, mesh(len(x))) * x)


@define(19, "Variational 3", lambda n: (1 + mesh(n) * math.exp(2)) / 3, AtLeast(3))
def variational_3(x: Array) -> Array:
    left, right = 1 / 3, math.exp(2) / 3
    potential = spacing(x) * jnp.sum(x**2 + 2 * x * like(x, np.exp(2 * mesh(len(x)))))
    return _slope_energy(x, left, right) + 7 * (left**2 + right**2) + potential


@define(20, "Variational 4", mesh, AtLeast(3))
def variational_4(x: Array) -> Array:
    h = spacing(x)
    before, _, after = stencil(x)
    ends = x[0] ** 2 / (2 * h) - h + (x[-1] ** 2 / (2 * h) - h) * math.exp(-2)
    return ends + jnp.sum(((after - before) ** 2 / (4 * h) - h) * jnp.exp(-2 * x**2))


@define(22, "Variational Calvar 2", arch, AtLeast(3))
def calvar_2(x: Array) -> Array:
    h = spacing(x)
    before, _, after = stencil(x)
    end_slopes = jnp.stack([x[0], -x[-1]]) / h
    ends = terms.rosenbrock(end_slopes, jnp.zeros_like(end_slopes))
    return h * (terms.rosenbrock((after - before) / (2 * h), x) + ends / 2)
