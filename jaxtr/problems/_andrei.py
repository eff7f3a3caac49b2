"""Problems from Andrei's collection."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.problems import _terms as terms
from jaxtr.problems._definition import PAIRS, QUADRUPLES, AtLeast, Collection, count, cycle
from jaxtr.problems._terms import blocks, index, like, squares, stencil, windows

collection = Collection("AN", "Andrei (2008), unconstrained optimization test functions")
define = collection.define


@define("APQ", "Almost perturbed quadratic", cycle(0.5), AtLeast(2), 0)
def almost_perturbed_quadratic(x: Array) -> Array:
    return jnp.sum(index(x) * x**2) + (x[0] + x[-1]) ** 2 / 100


def _tilted_exponential_minimum(slopes: np.ndarray) -> float:
    """The least value of sum(exp(x) - slopes * x)."""
    return float(np.sum(slopes * (1 - np.log(slopes))))


@define(
    "DIAG1",
    "Diagonal 1",
    lambda n: np.full(n, 1 / n),
    AtLeast(1),
    lambda n: _tilted_exponential_minimum(count(n)),
)
def diagonal_1(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - index(x) * x)


@define(
    "DIAG2",
    "Diagonal 2",
    lambda n: 1 / count(n),
    AtLeast(1),
    lambda n: _tilted_exponential_minimum(1 / count(n)),
)
def diagonal_2(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - x / index(x))


@define("DIAG3", "Diagonal 3", cycle(1), AtLeast(1))
def diagonal_3(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - index(x) * jnp.sin(x))


@define("DIAG4", "Diagonal 4", cycle(1), PAIRS, 0)
def diagonal_4(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum(a**2 + 100 * b**2) / 2


@define("DIAG5", "Diagonal 5", cycle(1.1), AtLeast(1), lambda n: n * math.log(2))
def diagonal_5(x: Array) -> Array:
    return jnp.sum(jnp.logaddexp(x, -x))


@define("BEALE", "Extended Beale", cycle(1, 0.8), PAIRS, 0)
def beale(x: Array) -> Array:
    a, b = blocks(x, 2)
    return squares(1.5 - a * (1 - b), 2.25 - a * (1 - b**2), 2.625 - a * (1 - b**3))


@define("BD1", "Extended BD1", cycle(0.1), PAIRS, 0)
def block_diagonal_1(x: Array) -> Array:
    a, b = blocks(x, 2)
    return squares(a**2 + b**2 - 2, jnp.exp(a - 1) - b)


@define("CLIFF", "Extended Cliff", cycle(0, -1), PAIRS, lambda n: n * (1 + math.log(20)) / 40)
def cliff(x: Array) -> Array:
    return terms.cliff(*blocks(x, 2))


@define("HIMMELBLAU", "Extended Himmelblau", cycle(1), PAIRS, 0)
def himmelblau(x: Array) -> Array:
    a, b = blocks(x, 2)
    return squares(a**2 + b - 11, a + b**2 - 7)


@define("MARATOS", "Extended Maratos", cycle(1.1, 0.1), PAIRS, lambda n: -1.000624 * n / 2)
def maratos(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum(a + 100 * (a**2 + b**2 - 1) ** 2)


@define("PENALTY", "Extended penalty", count, AtLeast(2))
def penalty(x: Array) -> Array:
    return squares(x[:-1] - 1, squares(x) - 0.25)


@define("POWELL", "Extended Powell", cycle(3, -1, 0, 1), QUADRUPLES, 0)
def powell(x: Array) -> Array:
    return terms.powell(*blocks(x, 4))


@define("PSC1", "Extended PSC1", cycle(3, 0.1), PAIRS, lambda n: 0.773199 * n / 2)
def psc1(x: Array) -> Array:
    a, b = blocks(x, 2)
    return squares(a**2 + b**2 + a * b, jnp.sin(a), jnp.cos(b))


@define("EP1", "Extended quadratic exponential EP1", cycle(1.5), PAIRS)
def ep1(x: Array) -> Array:
    gap = jnp.subtract(*blocks(x, 2))
    return squares(jnp.exp(gap) - 5, gap * (gap - 11))


@define("QP1", "Extended quadratic penalty QP1", cycle(1), AtLeast(2))
def qp1(x: Array) -> Array:
    return squares(x[:-1] ** 2 - 2, squares(x) - 0.5)


@define("QP2", "Extended quadratic penalty QP2", cycle(1), AtLeast(2), 0)
def qp2(x: Array) -> Array:
    return squares(x[:-1] ** 2 - jnp.sin(x[:-1]), squares(x) - 100)


@define("TET", "Extended TET", cycle(0.1), PAIRS, lambda n: n * math.sqrt(2) * math.exp(-0.1))
def three_exponential_terms(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum(jnp.exp(a + 3 * b - 0.1) + jnp.exp(a - 3 * b - 0.1) + jnp.exp(-a - 0.1))


def _tridiagonal_1(a: Array, b: Array) -> Array:
    return jnp.sum((a + b - 3) ** 2 + (a - b + 1) ** 4)


@define("ETRI1", "Extended tridiagonal 1", cycle(2), PAIRS, 0)
def extended_tridiagonal_1(x: Array) -> Array:
    return _tridiagonal_1(*blocks(x, 2))


@define("ETRI2", "Extended tridiagonal 2", cycle(1), AtLeast(2))
def extended_tridiagonal_2(x: Array) -> Array:
    a, b = windows(x, 2)
    return jnp.sum((a * b - 1) ** 2 + 0.1 * (a + 1) * (b + 1))


def _white_holst(a: Array, b: Array) -> Array:
    return jnp.sum(100 * (b - a**3) ** 2 + (1 - a) ** 2)


@define("EWH", "Extended White and Holst", cycle(-1.2, 1), PAIRS, 0)
def extended_white_holst(x: Array) -> Array:
    return _white_holst(*blocks(x, 2))


define("FLETCHER", "Fletcher", cycle(0), AtLeast(2), 0)(terms.fletcher)


@define("GPSC1", "Generalized PSC1", cycle(3, 0.1), AtLeast(2), lambda n: n - 1)
def generalized_psc1(x: Array) -> Array:
    a, b = windows(x, 2)
    return jnp.sum((a**2 + b**2 + a * b) ** 2 + 1)  # The source's sin(a)² + cos(a)² is 1.


@define("GTRI1", "Generalized tridiagonal 1", cycle(2), AtLeast(2))
def generalized_tridiagonal_1(x: Array) -> Array:
    return _tridiagonal_1(*windows(x, 2))


@define("GTRI2", "Generalized tridiagonal 2", cycle(-1), AtLeast(3))
def generalized_tridiagonal_2(x: Array) -> Array:
    before, _, after = stencil(x)
    return squares((5 - 3 * x - x**2) * x - before - 3 * after + 1)


@define("GROSEN", "Generalized Rosenbrock", cycle(-1.2, 1), AtLeast(2), 0)
def generalized_rosenbrock(x: Array) -> Array:
    return terms.rosenbrock(*windows(x, 2))


@define("GWH", "Generalized White and Holst", cycle(-1.2, 1), AtLeast(2), 0)
def generalized_white_holst(x: Array) -> Array:
    return _white_holst(*windows(x, 2))


@define(
    "HAGER", "Hager", cycle(1), AtLeast(1), lambda n: _tilted_exponential_minimum(count(n) ** 0.5)
)
def hager(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - like(x, np.sqrt(count(len(x)))) * x)


@define("PQ", "Perturbed quadratic", cycle(0.5), AtLeast(1), 0)
def perturbed_quadratic(x: Array) -> Array:
    return jnp.sum(index(x) * x**2) + jnp.sum(x) ** 2 / 100


@define("PQD", "Perturbed quadratic diagonal", cycle(0.5), AtLeast(1), 0)
def perturbed_quadratic_diagonal(x: Array) -> Array:
    return jnp.sum(x) ** 2 + jnp.sum(index(x) * x**2) / 100


@define("PTQ", "Perturbed tridiagonal quadratic", cycle(0.5), AtLeast(3), 0)
def perturbed_tridiagonal_quadratic(x: Array) -> Array:
    a, b, c = windows(x, 3)
    return x[0] ** 2 + jnp.sum(index(x)[1:-1] * b**2 + (a + b + c) ** 2)


@define("QF1", "Quadratic QF1", cycle(1), AtLeast(1), lambda n: -1 / (2 * n))
def qf1(x: Array) -> Array:
    return jnp.sum(index(x) * x**2) / 2 - x[-1]


@define("QF2", "Quadratic QF2", cycle(0.5), AtLeast(1))
def qf2(x: Array) -> Array:
    return jnp.sum(index(x) * (x**2 - 1) ** 2) / 2 - x[-1]


@define("RAYDAN1", "Raydan 1", cycle(1), AtLeast(1), lambda n: n * (n + 1) / 20)
def raydan_1(x: Array) -> Array:
    return jnp.sum(index(x) / 10 * (jnp.exp(x) - x))


@define("RAYDAN2", "Raydan 2", cycle(1), AtLeast(1), lambda n: n)
def raydan_2(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - x)


@define("STAIR1", "Staircase 1", cycle(1), AtLeast(1), 0)
def staircase_1(x: Array) -> Array:
    return squares(jnp.cumsum(x))


@define("STAIR2", "Staircase 2", cycle(0), AtLeast(1), 0)
def staircase_2(x: Array) -> Array:
    return squares(jnp.cumsum(x) - index(x))
