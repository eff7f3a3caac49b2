"""Lukšan and Vlček's problems 25 to 49: half sums of squares."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.problems import _terms as terms
from jaxtr.problems._definition import (
    CHAINED_PAIRS,
    PAIRS,
    QUADRUPLES,
    AtLeast,
    Collection,
    arch,
    count,
    cycle,
)
from jaxtr.problems._luksan_vlcek_general import SOURCE
from jaxtr.problems._terms import blocks, like, squares, stencil, windows

collection = Collection("LV", SOURCE)
define = collection.define

REACTOR_START = cycle(0.1, 0.2, 0.3, 0.4, 0.5, 0.4, 0.3, 0.2)


@define(25, "Extended Rosenbrock", cycle(-1.2, 1), PAIRS, 0)
def extended_rosenbrock(x: Array) -> Array:
    return terms.rosenbrock(*blocks(x, 2)) / 2


@define(26, "Extended Powell singular", cycle(3, -1, 0, 1), QUADRUPLES, 0)
def extended_powell(x: Array) -> Array:
    return terms.powell(*blocks(x, 4)) / 2


@define(31, "Broyden tridiagonal (problem 36)", cycle(-1), AtLeast(3), 0)
def broyden_tridiagonal(x: Array) -> Array:
    return squares(terms.broyden_residual(x)) / 2


@define(32, "Generalised Broyden tridiagonal", cycle(-1), AtLeast(3), 0)
def generalised_broyden_tridiagonal(x: Array) -> Array:
    return squares(terms.broyden_residual(x, next_weight=1)) / 2


@define(33, "Generalised Broyden banded", cycle(-1), AtLeast(6), 0)
def generalised_broyden_banded(x: Array) -> Array:
    return squares((2 + 5 * x**2) * x + 1 + terms.neighbour_sum(x * (1 + x), 5, 1)) / 2


@define(34, "Chained Freudenstein and Roth", cycle(0.5, last=(-2,)), AtLeast(2))
def chained_freudenstein_roth(x: Array) -> Array:
    return terms.freudenstein_roth(*windows(x, 2)) / 2


def _integer_powers(base: Array, exponents: np.ndarray) -> Array:
    """base ** exponents by multiplication: the second derivative of pow is NaN at 0 ** 1."""
    result = base
    for power in range(2, exponents.max() + 1):
        result = jnp.where(exponents >= power, result * base, result)
    return result


@define(35, "Wright and Holt zero residual", lambda n: np.sin(count(n)) ** 2, QUADRUPLES, 0)
def wright_holt(x: Array) -> Array:
    m = 5 * len(x)
    k = np.arange(1, m + 1)
    first, second = (jnp.tile(jnp.roll(half, -1), 10) for half in jnp.split(x, 2))
    gap = _integer_powers(first, 1 + (k > m / 2)) - _integer_powers(second, 5 - 4 * k // m)
    return squares(_integer_powers(gap, k % 5 + 1)) / 2


@define(36, "Toint quadratic merging", cycle(5), CHAINED_PAIRS)
def toint_merging(x: Array) -> Array:
    a, b, c, d = windows(x, 4, stride=2)
    return 0.5 * squares(
        a + 3 * b * (c - 1) + d**2 - 1,
        (a + b) ** 2 + (c - 1) ** 2 - d - 3,
        a * b - c * d,
        2 * a * c + b * d - 3,
        (a + b + c + d) ** 2 + (a - 1) ** 2,
        a * b * c * d + (d - 1) ** 2 - 1,
    )


@define(37, "Chained exponential", cycle(0.2), AtLeast(2))
def chained_exponential(x: Array) -> Array:
    a, b = windows(jnp.exp(x), 2)
    from_previous_pair = jnp.pad((8 - a**3 - b**3)[:-1], (1, 0))
    return squares(4 - a - b + from_previous_pair, 6 - a**2 - b**2) / 2


@define(38, "Chained serpentine", cycle(-0.8), PAIRS, 0)
def chained_serpentine(x: Array) -> Array:
    a, b = windows(x, 2)
    return squares(10 * (2 * a / (1 + a**2) - b), a - 1) / 2


@define(39, "Chained and modified HS47", cycle(-1), AtLeast(5, step=3))
def chained_hs47(x: Array) -> Array:
    a, b, c, d, e = windows(x, 5, stride=3)
    return 0.5 * squares(
        10 * (a**2 - b),
        c - 1,
        (d - 1) ** 2,
        (e - 1) ** 3,
        a**2 * d + jnp.sin(d - e) - 10,
        b + c**4 * d**2 - 20,
    )


@define(40, "Chained and modified HS48", cycle(-1), AtLeast(5, step=3))
def chained_hs48(x: Array) -> Array:
    a, b, c, d, e = windows(x, 5, stride=3)
    return 0.5 * squares(
        10 * (a**2 - b),
        10 * (b**2 - c),
        (c - d) ** 2,
        (d - e) ** 2,
        a + b**2 + c - 30,
        b - c**2 + d - 10,
        a * e - 10,
    )


@define(41, "Sparse signomial", cycle(-0.8, 1.2, -1.2, 0.8), CHAINED_PAIRS)
def sparse_signomial(x: Array) -> Array:
    # Like the source, keep away from 0, where the fractional powers have no derivative.
    a, b, c, d = windows(jnp.log(jnp.maximum(jnp.abs(x), 1e-16)), 4, stride=2)
    logarithm = a + 2 * b + 3 * c + 4 * d
    sign = jnp.prod(jnp.stack(windows(jnp.sign(x), 4, stride=2)), axis=0)
    residuals = [
        sign * sum(p**2 / q * jnp.exp(logarithm / (p * q)) for p in (1, 2, 3)) - target
        for q, target in enumerate((14.4, 6.8, 4.2, 3.2), start=1)
    ]
    return squares(*residuals) / 2


@define(43, "Sparse trigonometric", cycle(-0.8, 1.2, -1.2, 0.8), CHAINED_PAIRS)
def sparse_trigonometric(x: Array) -> Array:
    members = jnp.stack(windows(x, 4, stride=2))
    j = count(4)[:, None]
    sines = jnp.sum(like(x, (-1) ** j * j**2) * jnp.sin(members), axis=0)
    cosines = jnp.sum(like(x, j) * jnp.cos(members), axis=0)
    targets = enumerate((30.6, 72.2, 124.4, 187.4), start=1)
    return squares(*(q * sines + q**2 * cosines - target for q, target in targets)) / 2


@define(44, "Countercurrent reactors 1", REACTOR_START, CHAINED_PAIRS)
def reactors_1(x: Array) -> Array:
    odd, even = blocks(x, 2)
    odd_before, _, odd_after = stencil(odd, left=(1,))
    even_before, _, even_after = stencil(even, right=(1,))
    return 0.5 * squares(
        0.5 * odd_before - 0.5 * odd_after - odd * (1 + 4 * even),
        0.5 * even_before - 1.5 * even_after - even * (1 + 4 * odd),
    )


def tridiagonal_residual(x: Array) -> Array:
    a, b = windows(x, 2)
    return jnp.pad(8 * b * (b**2 - a) - 2 * (1 - b), (1, 0)) + jnp.pad(4 * (a - b**2), (0, 1))


@define(45, "Tridiagonal system", cycle(12), AtLeast(3), 0)
def tridiagonal_system(x: Array) -> Array:
    return squares(tridiagonal_residual(x)) / 2


@define(46, "Structured Jacobian", cycle(-1), AtLeast(7), 0)
def structured_jacobian(x: Array) -> Array:
    border = jnp.sum(like(x, (3, -1, -1, 0.5, -1)) * x[-5:])
    return squares(terms.broyden_residual(x) + border) / 2


@define(47, "Modified discrete boundary value", lambda n: -arch(n), AtLeast(3), 0)
def modified_boundary_value(x: Array) -> Array:
    return squares(terms.boundary_value_residual(x) + 1) / 2


@define(49, "Attracting-repelling", cycle(-1.2, 1), AtLeast(3))
def attracting_repelling(x: Array) -> Array:
    a, b = windows(x, 2)
    near, far = windows(jnp.exp(-((a - b) ** 2)), 2)
    return squares(x[0] - 1, 10 * (a**2 - b), 2 * near + far**2) / 2
