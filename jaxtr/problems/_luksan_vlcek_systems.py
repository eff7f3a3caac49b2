"""Lukšan and Vlček's problems 51 to 90: systems of equations, as half sums of squares."""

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
    mesh,
)
from jaxtr.problems._luksan_vlcek_general import SOURCE
from jaxtr.problems._luksan_vlcek_least_squares import REACTOR_START, tridiagonal_residual
from jaxtr.problems._terms import (
    blocks,
    index,
    like,
    second_difference,
    spacing,
    squares,
    stencil,
    windows,
)

collection = Collection("LV", SOURCE)
define = collection.define


@define(51, "Countercurrent reactors 2", REACTOR_START, AtLeast(6, step=2))
def reactors_2(x: Array) -> Array:
    feed = 0.414214
    # The first two variables give way to the constant feed in the terms that hold x[i] or x[i-2].
    flow = jnp.concatenate([like(x, (1, 0, feed)), x[1:-2]])
    held = jnp.concatenate([like(x, (feed, feed)), x[2:]])
    partner = jnp.concatenate([x[1:2], x[1:2], x[1:-1]])
    ahead = jnp.concatenate([x[2:], like(x, (0, 1))])
    return squares(x[0] * flow - (1 - x[0]) * ahead - held * (1 + 4 * partner)) / 2


@define(52, "Trigonometric-exponential system 1", cycle(0), AtLeast(3), 0)
def trigexp_1(x: Array) -> Array:
    a, b = windows(x, 2)
    forward = 3 * a**3 + 2 * b - 5 + jnp.sin(a - b) * jnp.sin(a + b)
    backward = 4 * b - a * jnp.exp(a - b) - 3
    return squares(jnp.pad(forward, (0, 1)) + jnp.pad(backward, (1, 0))) / 2


@define(53, "Trigonometric-exponential system 2", cycle(1), AtLeast(3, step=2))
def trigexp_2(x: Array) -> Array:
    a, b, c = windows(x, 3, stride=2)
    link = 3 * (a - c) ** 3 - 5 + 2 * b + jnp.sin(a - b - c) * jnp.sin(a + b - c)
    odd = jnp.pad(link, (0, 1)) - 2 * jnp.pad(link, (1, 0))
    return squares(odd, 4 * b - (a - c) * jnp.exp(a - b - c) - 3) / 2


@define(54, "Singular Broyden", cycle(-1), AtLeast(3), 0)
def singular_broyden(x: Array) -> Array:
    return jnp.sum(terms.broyden_residual(x) ** 4) / 2


@define(55, "Five-diagonal system", cycle(-2), AtLeast(5), 0)
def five_diagonal_system(x: Array) -> Array:
    a, b, c = windows(x, 3)
    return (
        squares(tridiagonal_residual(x) + jnp.pad(b**2 - a, (2, 0)) + jnp.pad(b - c**2, (0, 2))) / 2
    )


@define(56, "Seven-diagonal system", cycle(-3), AtLeast(7))
def seven_diagonal_system(x: Array) -> Array:
    back3, back2, back1, _, next1, next2, next3 = stencil(x, (0, 0, 0), (0, 0, 0))
    behind = back1**2 - back2 + back2**2 - back3
    ahead = next1 - next2**2 + next2 - next3**2
    return squares(tridiagonal_residual(x) + behind + ahead) / 2


@define(57, "Extended Freudenstein and Roth", cycle(90, 60), PAIRS, 0)
def extended_freudenstein_roth(x: Array) -> Array:
    return terms.freudenstein_roth(*blocks(x, 2)) / 2


@define(58, "Extended Cragg and Levy", cycle(1, 2, 2, 2), QUADRUPLES, 0)
def extended_cragg_levy(x: Array) -> Array:
    a, b, c, d = blocks(x, 4)
    return squares((jnp.exp(a) - b) ** 2, 10 * (b - c) ** 3, jnp.tan(c - d) ** 2, d - 1) / 2


@define(59, "Broyden tridiagonal (problem 62)", cycle(-1), AtLeast(3), 0)
def broyden_tridiagonal(x: Array) -> Array:
    before, _, after = stencil(x)
    return squares(x * (x / 2 - 3) + before + 2 * after - 1) / 2


@define(60, "Extended Powell badly scaled", cycle(0, 1), PAIRS, 0)
def powell_badly_scaled(x: Array) -> Array:
    a, b = blocks(x, 2)
    return squares(10000 * a * b - 1, jnp.exp(-a) + jnp.exp(-b) - 1.0001) / 2


@define(61, "Extended Wood", cycle(-3, -1), QUADRUPLES, 0)
def extended_wood(x: Array) -> Array:
    a, b, c, d = blocks(x, 4)
    return 0.5 * squares(
        200 * a * (b - a**2) + 1 - a,
        200 * (b - a**2) + 20.2 * (b - 1) + 19.8 * (d - 1),
        180 * c * (d - c**2) + 1 - c,
        180 * (d - c**2) + 20.2 * (d - 1) + 19.8 * (b - 1),
    )


@define(62, "Tridiagonal exponential", cycle(1.5), AtLeast(3), 0)
def tridiagonal_exponential(x: Array) -> Array:
    before, _, after = stencil(x)
    return squares(x - jnp.exp(jnp.cos(index(x) * (before + x + after)))) / 2


@define(63, "Brent", cycle(10), AtLeast(3), 0)
def brent(x: Array) -> Array:
    before, _, after = stencil(x, right=(20,))
    return squares(3 * x * (after - 2 * x + before) + (after - before) ** 2 / 4) / 2


@define(64, "Troesch", cycle(1), AtLeast(3), 0)
def troesch(x: Array) -> Array:
    return squares(second_difference(x, right=1) + 10 * spacing(x) ** 2 * jnp.sinh(10 * x)) / 2


@define(65, "Flow in a channel", lambda n: ((count(n) + 0.5) / (n + 2) - 0.5) ** 2, AtLeast(5), 0)
def channel_flow(x: Array) -> Array:
    back2, back1, _, next1, next2 = stencil(x, (0, 0), (1, 1))
    convection = (next1 - back1) * (next1 + back1) - x * (next2 - 2 * next1 + 2 * back1 - back2)
    diffusion = back2 - 4 * back1 + 6 * x - 4 * next1 + next2
    return squares(diffusion - 250 * convection / (len(x) + 2)) / 2


@define(75, "Problem 201", cycle(-1.2, last=(-1,)), AtLeast(2), 0)
def problem_201(x: Array) -> Array:
    a, b = windows(x, 2)
    return squares(1 - x[0], 10 * index(a) * (b - a) ** 2) / 2


@define(76, "Problem 202", cycle(2), AtLeast(2), 0)
def problem_202(x: Array) -> Array:
    return squares(x - jnp.roll(x, -1) ** 2 / 10) / 2


@define(78, "Problem 206", cycle(0), AtLeast(2), 0)
def problem_206(x: Array) -> Array:
    return squares(second_difference(x) + spacing(x) ** 2 * jnp.exp(x)) / 2


@define(79, "Problem 207", cycle(-1), AtLeast(2))
def problem_207(x: Array) -> Array:
    before, _, after = stencil(x)
    return squares((3 - x / 10) * x + 1 - before - 2 * after) / 2


@define(80, "Problem 208", cycle(-1), AtLeast(2), 0)
def problem_208(x: Array) -> Array:
    return squares((1 + x**2) * x + 1 - terms.neighbour_sum(x + x**2, 3, 3)) / 2


@define(82, "Problem 212", cycle(0.5), AtLeast(2), 0)
def problem_212(x: Array) -> Array:
    return squares(jnp.cos(jnp.pad(x[:-1], (1, 0))) + x - 1) / 2


@define(83, "Problem 213", cycle(1), AtLeast(2), 0)
def problem_213(x: Array) -> Array:
    return squares(second_difference(x, right=1) + spacing(x) ** 2 * (x + jnp.sin(x))) / 2


@define(84, "Problem 214", cycle(-1), AtLeast(2), 0)
def problem_214(x: Array) -> Array:
    return squares(x * (2 + 5 * x**2) + 1 - terms.neighbour_sum(x * (1 + x), 5, 1)) / 2


@define(87, "Ascher and Russell boundary value", cycle(1), AtLeast(3))
def ascher_russell(x: Array) -> Array:
    h = spacing(x)
    before, _, after = stencil(x, right=(0.5,))
    return squares(2 * x - before - after - 2 * h**2 * x**2 - h * (after - before)) / 2


@define(89, "Allgower and Georg boundary value", cycle(1), AtLeast(2))
def allgower_georg(x: Array) -> Array:
    n = len(x)
    u = x + like(x, 25 * mesh(n))
    doping = np.where(10 * count(n) <= 9 * (n + 1), 1, -1)
    charge = jnp.exp(20 * (u - 25)) - jnp.exp(-20 * u) + like(x, doping)
    return squares(second_difference(x, right=25) + 0.3 * (0.01 * spacing(x)) ** 2 * charge) / 2


@define(
    90, "Potra and Rheinboldt boundary value", lambda n: np.tile(arch(n // 2), 2), CHAINED_PAIRS, 0
)
def potra_rheinboldt(x: Array) -> Array:
    u, v = jnp.split(x, 2)
    return 0.5 * squares(
        second_difference(u) + spacing(u) ** 2 * (u**2 + u + 0.1 * v**2 - 1.2),
        second_difference(v) + spacing(v) ** 2 * (0.2 * u**2 + v**2 + 2 * v - 0.6),
    )
