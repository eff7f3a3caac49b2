"""The modified CUTE problems. Titles say where formula or start differs from CUTEst's."""

import functools
import math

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
    count,
    cycle,
    mesh,
)
from jaxtr.problems._terms import blocks, index, like, squares, windows

collection = Collection("MC", "Lukšan, Matonoha and Vlček, modified CUTE problems, report V-1081")
define = collection.define


@define("ARWHEAD", "ARWHEAD", cycle(1), AtLeast(2), 0)
def arwhead(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


@define("BROYDN7D", "BROYDN7D", cycle(1), CHAINED_PAIRS)
def broydn7d(x: Array) -> Array:
    return terms.broyden_seven_diagonal(x, next_weight=2)


@define("CHAINWOO", "CHAINWOO", cycle(-2, first=(-3, -1, -3, -1)), CHAINED_PAIRS, 1)
def chainwoo(x: Array) -> Array:
    return 1 + terms.wood(*windows(x, 4, stride=2))


def _valley_weights(x: Array) -> Array:
    return like(x, 16 * (1.5 + np.sin(count(len(x))[1:])) ** 2)


@define("CHNROSNB", "CHNROSNB, modified formula", cycle(-1), AtLeast(4), 0)
def chnrosnb(x: Array) -> Array:
    a, b = windows(x, 2)
    return jnp.sum(_valley_weights(x) * (a - b**2) ** 2 + (b - 1) ** 2)


@define("COSINE", "COSINE", cycle(1), AtLeast(2), lambda n: 1 - n)
def cosine(x: Array) -> Array:
    a, b = windows(x, 2)
    return jnp.sum(jnp.cos(a**2 - b / 2))


@define(
    "CRAGGLVY", "CRAGGLVY", cycle(2, first=(1,)), CHAINED_PAIRS, {1000: 336.42, 5000: 1688.2}.get
)
def cragglvy(x: Array) -> Array:
    a, b, c, d = windows(x, 4, stride=2)
    steep = (jnp.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + (jnp.tan(c - d) + c - d) ** 4
    return jnp.sum(steep + a**8 + (d - 1) ** 2)


def dixmaan(x: Array, beta: float, gamma: float, p: int, q: int) -> Array:
    m = len(x) // 3
    outer, inner = (like(x, (count(len(x)) / len(x)) ** power) for power in (p, q))
    return (
        1
        + jnp.sum(outer * x**2)
        + beta * jnp.sum(inner[:-1] * x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
        + gamma * jnp.sum(inner[: 2 * m] * x[: 2 * m] ** 2 * x[m:] ** 4)
        + gamma * jnp.sum(outer[:m] * x[:m] * x[2 * m :])
    )


def _define_dixmaan_family() -> None:
    weights = ((0, 0.125), (0.0625, 0.0625), (0.125, 0.125), (0.26, 0.26))
    for letters, p, q in (("EFGH", 1, 0), ("IJKL", 2, 0), ("MNOP", 2, 1)):
        for letter, (beta, gamma) in zip(letters, weights, strict=True):
            name = f"DIXMAAN{letter}"
            formula = functools.partial(dixmaan, beta=beta, gamma=gamma, p=p, q=q)
            define(name, name, cycle(2), AtLeast(3, step=3), 1)(formula)


_define_dixmaan_family()


@define("DQRTIC", "DQRTIC", cycle(2), AtLeast(2), 0)
def dqrtic(x: Array) -> Array:
    return jnp.sum((x - index(x)) ** 4)


@define("EDENSCH", "EDENSCH, modified start", cycle(0), AtLeast(2))
def edensch(x: Array) -> Array:
    a, b = windows(x, 2)
    return 16 + jnp.sum((a - 2) ** 4 + (a * b - 2 * b) ** 2 + (b + 1) ** 2)


@define("EG2", "EG2", cycle(0), AtLeast(2))
def eg2(x: Array) -> Array:
    return jnp.sum(jnp.sin(x[0] + x[:-1] ** 2 - 1)) + jnp.sin(x[-1] ** 2) / 2


@define("ENGVAL1", "ENGVAL1", cycle(2), AtLeast(2))
def engval1(x: Array) -> Array:
    a, b = windows(x, 2)
    return jnp.sum((a**2 + b**2) ** 2 - 4 * a + 3)


@define("ERRINROS", "ERRINROS, modified formula", cycle(-1), AtLeast(4))
def errinros(x: Array) -> Array:
    a, b = windows(x, 2)
    return squares(a - _valley_weights(x) * b**2, b - 1)


@define("EXTROSNB", "EXTROSNB, modified start", cycle(1, first=(-1.2,)), AtLeast(2), 0)
def extrosnb(x: Array) -> Array:
    a, b = windows(x, 2)
    return (x[0] - 1) ** 2 + 100 * squares(b - a**2)


define("FLETCHCR", "FLETCHCR, modified formula", cycle(0), AtLeast(2), 0)(terms.fletcher)


@define("FREUROTH", "FREUROTH", cycle(0, first=(0.5, -2)), AtLeast(2))
def freuroth(x: Array) -> Array:
    return terms.freudenstein_roth(*windows(x, 2))


@define("GENHUMPS", "GENHUMPS", cycle(-506.2, first=(-506,)), AtLeast(2), 0)
def genhumps(x: Array) -> Array:
    a, b = windows(x, 2)
    hump, next_hump = windows(jnp.sin(20 * x) ** 2, 2)
    return jnp.sum(hump * next_hump + (a**2 + b**2) / 20)


@define("GENROSE", "GENROSE", mesh, AtLeast(2), 1)
def genrose(x: Array) -> Array:
    a, b = windows(x, 2)
    return 1 + jnp.sum(100 * (b - a**2) ** 2 + (b - 1) ** 2)


@define("INDEF", "INDEF, modified formula", mesh, AtLeast(3))
def indef(x: Array) -> Array:
    return 100 * jnp.sum(jnp.sin(x / 100)) + jnp.sum(jnp.cos(2 * x[1:-1] - x[-1] - x[0])) / 2


@define("LIARWHD", "LIARWHD", cycle(4), AtLeast(2), 0)
def liarwhd(x: Array) -> Array:
    return jnp.sum(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2)


@define("MOREBV", "MOREBV, modified start", cycle(0.5), AtLeast(3), 0)
def morebv(x: Array) -> Array:
    return squares(terms.boundary_value_residual(x))


@define("NCB20B", "NCB20B", cycle(0), AtLeast(20))
def ncb20b(x: Array) -> Array:
    return terms.negative_curvature_band(x) + jnp.sum(100 * x**4 + 2)


def _wrapped(x: Array, factor: int, offset: int) -> Array:
    """For i = 1, ..., n, the component at position factor * i - offset modulo n."""
    return x[(factor * np.arange(1, len(x) + 1) - offset) % len(x)]


@define("NONCVXU2", "NONCVXU2", count, AtLeast(12))
def noncvxu2(x: Array) -> Array:
    s = x + _wrapped(x, 3, 2) + _wrapped(x, 7, 3)
    return jnp.sum(s**2 + 4 * jnp.cos(s))


@define("NONCVXUN", "NONCVXUN", count, AtLeast(12))
def noncvxun(x: Array) -> Array:
    s = x + _wrapped(x, 2, 1) + _wrapped(x, 3, 1)
    return jnp.sum(s**2 + 4 * jnp.cos(s))


@define("NONDIA", "NONDIA", cycle(-1), AtLeast(2), 0)
def nondia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 100 * squares(x[0] - x[:-1] ** 2)


@define("NONDQUAR", "NONDQUAR", cycle(1, -1), AtLeast(3), 0)
def nondquar(x: Array) -> Array:
    return squares(x[0] - x[1], x[-2] - x[-1], (x[:-2] + x[1:-1] + x[-1]) ** 2)


@define("POWELLSG", "POWELLSG", cycle(3, -1, 0, 1), QUADRUPLES, 0)
def powellsg(x: Array) -> Array:
    return terms.powell(*blocks(x, 4))


@define("SCHMVETT", "SCHMVETT, modified start", cycle(3), AtLeast(3), lambda n: -3 * (n - 2))
def schmvett(x: Array) -> Array:
    return terms.schmidt_vetters(x, math.pi)


@define("SINQUAD", "SINQUAD, modified formula", cycle(0.1), AtLeast(3), 0)
def sinquad(x: Array) -> Array:
    first, middle, last = x[0], x[1:-1], x[-1]
    return squares(
        (first - 1) ** 2, last**2 - first**2, jnp.sin(middle - last) + middle**2 - first**2
    )


@define("SPARSQUR", "SPARSQUR", cycle(0.5), AtLeast(10), 0)
def sparsqur(x: Array) -> Array:
    groups = sum((_wrapped(x**2, factor, 1) for factor in (2, 3, 5, 7, 11)), start=x**2)
    return jnp.sum(index(x) * groups**2) / 8


@define("SROSENBR", "SROSENBR (extended Rosenbrock)", cycle(-1.2, 1), PAIRS, 0)
def srosenbr(x: Array) -> Array:
    return terms.rosenbrock(*blocks(x, 2))


@define("TOINTGSS", "TOINTGSS, modified formula", cycle(3), AtLeast(3))
def tointgss(x: Array) -> Array:
    a, b, c = windows(x, 3)
    return jnp.sum((10 / (len(x) + 2) + c**2) * (2 - jnp.exp(-((a - b) ** 2) / (0.1 + c**2))))


@define("TQUARTIC", "TQUARTIC", cycle(0.1), AtLeast(2), 0)
def tquartic(x: Array) -> Array:
    return squares(x[0] - 1, x[0] ** 2 - x[1:] ** 2)


@define("WOODS", "WOODS", cycle(-3, -1), QUADRUPLES, 0)
def woods(x: Array) -> Array:
    return terms.wood(*blocks(x, 4))
