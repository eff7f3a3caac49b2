"""The CUTEst problems that the papers use and sif2jax lacks."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.problems import _cutest_data as data
from jaxtr.problems import _terms as terms
from jaxtr.problems._definition import AtLeast, Collection, Exactly, Squares, arch, count, cycle
from jaxtr.problems._terms import index, like, squares, stencil, windows

collection = Collection("CU", "Gould, Orban and Toint, CUTEst")
define = collection.define


# The minimum is the local one that CUTEst records: f is unbounded below near its pole.
@define("BRKMCC", "BRKMCC", cycle(2), Exactly(2), 0.16904)
def brkmcc(x: Array) -> Array:
    a, b = x
    return (a - 2) ** 2 + (b - 1) ** 2 + 0.04 / (1 - a**2 / 4 - b**2) + 5 * (a - 2 * b + 1) ** 2


@define("BROWNAL", "BROWNAL", cycle(0.5), AtLeast(10), 0)
def brownal(x: Array) -> Array:
    # Unlike the textbook's, CUTEst's product stops at the tenth variable.
    return squares(x[:-1] - (len(x) + 1) + jnp.sum(x), jnp.prod(x[:10]) - 1)


@define("BRYBND", "BRYBND", cycle(1), AtLeast(7), 0)
def brybnd(x: Array) -> Array:
    i = count(len(x))
    *_, after = stencil(x + x**2)
    at_ends = 5 * x**3 - terms.neighbour_sum(x + x**2, 5, 0)
    # In CUTEst's middle rows the squares and cubes trade places.
    in_middle = 5 * x**2 - terms.neighbour_sum(x + x**3, 5, 0)
    return squares(2 * x + jnp.where((i > 5) & (i < len(x) - 1), in_middle, at_ends) - after)


@define("DECONVU", "DECONVU", cycle(0, last=data.DECONVU_KERNEL), Exactly(63))
def deconvu(x: Array) -> Array:
    # CUTEst fixes the first twelve variables at 0.
    convolved = jnp.convolve(x[12:52], x[52:], precision="highest")
    return squares(convolved[:40] - like(x, data.DECONVU_TRACE))


@define("GULF", "GULF", cycle(5, 2.5, 0.15), Exactly(3), 0)
def gulf(x: Array) -> Array:
    t = count(99) / 100
    y = like(x, 25 + (-50 * np.log(t)) ** (2 / 3))
    return squares(jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - like(x, t))


@define("HIMMELBB", "HIMMELBB", cycle(-1.2, 1), Exactly(2), 0)
def himmelbb(x: Array) -> Array:
    a, b = x
    return (a * b * (1 - a) * (1 - b - a * (1 - a) ** 5)) ** 2


@define("HIMMELBF", "HIMMELBF", cycle(2.7, 90, 1500, 10), Exactly(4), 318.572)
def himmelbf(x: Array) -> Array:
    a = like(x, (0, 0.000428, 0.001, 0.00161, 0.00209, 0.00348, 0.00525))
    b = like(x, (7.391, 11.18, 16.44, 16.2, 22.2, 24.02, 31.32))
    fit = (x[0] ** 2 + a * x[1] ** 2 + a**2 * x[2] ** 2) / (b * (1 + a * x[3] ** 2))
    return 10000 * squares(fit - 1)


def _surface_area(x: Array, boundary: np.ndarray) -> Array:
    """The area over the unit square of the heights x, whose rim is replaced by `boundary`."""
    interior = np.pad(np.ones((len(boundary) - 2,) * 2, dtype=bool), 1)
    u = jnp.where(interior, x.reshape(boundary.shape), like(x, boundary))
    diagonals = (u[:-1, :-1] - u[1:, 1:]) ** 2 + (u[1:, :-1] - u[:-1, 1:]) ** 2
    return jnp.mean(jnp.sqrt(1 + diagonals.size / 2 * diagonals))


@define("LMINSURF", "LMINSURF", cycle(0), Squares(), 9)
def lminsurf(x: Array) -> Array:
    t = np.linspace(0, 1, math.isqrt(len(x)))
    return _surface_area(x, 1 + 8 * t[None, :] + 4 * t[:, None])


def _mancino_start(n: int) -> np.ndarray:
    i = count(n)
    v = np.sqrt(i[:, None] / i[None, :])
    waves = v * (np.sin(np.log(v)) ** 5 + np.cos(np.log(v)) ** 5) * (1 - np.eye(n))
    return -14 * n / (196 * n**2 - 36 * (n - 1) ** 2) * ((i - n / 2) ** 3 + waves.sum(axis=1))


@define("MANCINO", "MANCINO", _mancino_start, AtLeast(2), 0)
def mancino(x: Array) -> Array:
    n, i = len(x), index(x)
    v = jnp.sqrt(x[None, :] ** 2 + i[:, None] / i[None, :])
    waves = v * (jnp.sin(jnp.log(v)) ** 5 + jnp.cos(jnp.log(v)) ** 5)
    coupling = jnp.sum(jnp.where(jnp.eye(n, dtype=bool), 0, waves), axis=1)
    return squares(14 * n * x - (i - n / 2) ** 3 + coupling)


@define("MINSURF", "MINSURF", cycle(0), Exactly(64), 1)
def minsurf(x: Array) -> Array:
    return _surface_area(x, np.ones((8, 8)))


@define("MOREBV", "MOREBV", lambda n: -arch(n), AtLeast(3), 0)
def morebv(x: Array) -> Array:
    return squares(terms.boundary_value_residual(x))


@define("NCB20", "NCB20", cycle(0, last=(1,) * 10), AtLeast(31))
def ncb20(x: Array) -> Array:
    body, tail = x[:-10], x[-10:]
    coupling = 0.0001 * jnp.sum(x[:10] * x[10:20] * tail + 2 * tail**2)
    return 2 + terms.negative_curvature_band(body[:-1]) + jnp.sum(body**4 + 2) + coupling


@define("NLMSURF", "NLMSURF", cycle(0), Squares(), {16: 32.15908307, 1024: 38.59107615}.get)
def nlmsurf(x: Array) -> Array:
    t = np.linspace(0, 1, math.isqrt(len(x)))
    boundary = np.zeros((len(t), len(t)))
    boundary[0] = 5 + 8 * t + 10 * (2 - t) ** 2
    boundary[-1] = 1 + 8 * t + 10 * (1 - t) ** 2
    boundary[:, 0] = 1 + 4 * t + 10 * (1 + t) ** 2
    boundary[:, -1] = 9 + 4 * t + 10 * t**2
    return _surface_area(x, boundary)


@define("PENALTY1", "PENALTY1", count, AtLeast(1), {10: 7.08765e-5}.get)
def penalty1(x: Array) -> Array:
    return 1e-5 * squares(x - 1) + (squares(x) - 0.25) ** 2


@define("PENALTY2", "PENALTY2", cycle(0.5), AtLeast(2), {10: 2.93660e-4}.get)
def penalty2(x: Array) -> Array:
    a, b = windows(jnp.exp(x / 10), 2)
    growth = np.exp(count(len(x)) / 10)
    misfit = squares(a + b - like(x, growth[:-1] + growth[1:]), b - math.exp(-0.1))
    return (x[0] - 0.2) ** 2 + 1e-5 * misfit + (jnp.sum(index(x)[::-1] * x**2) - 1) ** 2


@define("SCHMVETT", "SCHMVETT", cycle(0.5), AtLeast(3), lambda n: -3 * (n - 2))
def schmvett(x: Array) -> Array:
    return terms.schmidt_vetters(x, pi=3.14159265)


@define("SENSORS", "SENSORS", lambda n: count(n) / n, AtLeast(2))
def sensors(x: Array) -> Array:
    # Expanding sin(x[i] - x[j]) turns the sum over all pairs into three sums over i.
    a, b = jnp.sin(x) ** 2, jnp.sin(x) * jnp.cos(x)
    return 2 * (jnp.sum(a * b) ** 2 - squares(a) * squares(b))


@define("SINEVAL", "SINEVAL", cycle(4.712389, -1), Exactly(2), 0)
def sineval(x: Array) -> Array:
    return 1000 * (x[1] - jnp.sin(x[0])) ** 2 + x[0] ** 2 / 4


@define("SINQUAD", "SINQUAD", cycle(0.1), AtLeast(3))
def sinquad(x: Array) -> Array:
    first, middle, last = x[0], x[1:-1], x[-1]
    ends = squares((first - 1) ** 2, last**2 - first**2)
    return ends + jnp.sum(jnp.sin(middle - last) + middle**2 - first**2)


def _bands_of_square(entries: Array) -> list[Array]:
    """The five bands of the square of a tridiagonal matrix that is given row by row."""
    diagonal, upper, lower = entries[0::3], entries[1::3], entries[2::3]
    adjacent = diagonal[:-1] + diagonal[1:]
    return [
        diagonal**2 + jnp.pad(upper * lower, (0, 1)) + jnp.pad(upper * lower, (1, 0)),
        upper * adjacent,
        lower * adjacent,
        upper[:-1] * upper[1:],
        lower[:-1] * lower[1:],
    ]


@define("SPMSRTLS", "SPMSRTLS", lambda n: 0.2 * np.sin(count(n) ** 2), AtLeast(10, step=3), 0)
def spmsrtls(x: Array) -> Array:
    targets = _bands_of_square(like(x, np.sin(count(len(x)) ** 2)))
    return squares(*(a - b for a, b in zip(_bands_of_square(x), targets, strict=True)))


@define("TOINTGOR", "TOINTGOR", cycle(0), Exactly(50), 1373.90546067)
def tointgor(x: Array) -> Array:
    incidence = np.zeros((len(data.TOINTGOR_NODES), len(x)))
    for row, (_, _, arcs) in zip(incidence, data.TOINTGOR_NODES, strict=True):
        row[np.abs(arcs) - 1] = np.sign(arcs)
    weight, supply = like(x, [node[:2] for node in data.TOINTGOR_NODES]).T
    y = supply + jnp.matmul(like(x, incidence), x, precision="highest")
    node_costs = weight * y**2 * jnp.where(y < 0, 1, jnp.log1p(jnp.abs(y)))
    arc_costs = like(x, data.TOINTGOR_ARC_WEIGHTS) * jnp.abs(x) * jnp.log1p(jnp.abs(x))
    return jnp.sum(arc_costs) + jnp.sum(node_costs)


@define("TRIDIA", "TRIDIA", cycle(1), AtLeast(2), 0)
def tridia(x: Array) -> Array:
    a, b = windows(x, 2)
    return (x[0] - 1) ** 2 + jnp.sum(index(x)[1:] * (2 * b - a) ** 2)


@define("VAREIGVL", "VAREIGVL", cycle(1, last=(0,)), AtLeast(14), 0)
def vareigvl(x: Array) -> Array:
    vector, eigenvalue = x[:-1], x[-1]
    i, offset = count(len(vector))[None, :], np.arange(-6, 7)[:, None]
    bands = like(x, np.sin(i * (i + offset)) * np.exp(-(offset**2) / len(vector) ** 2))
    product = jnp.sum(bands * jnp.stack(stencil(vector, (0,) * 6, (0,) * 6)), axis=0)
    return squares(product - eigenvalue * vector) / 2 + squares(vector) ** 1.5 / 1.5


@define("WATSON", "WATSON", cycle(0), Exactly(12), 4.7e-10)
def watson(x: Array) -> Array:
    powers = np.vander(count(29) / 29, len(x), increasing=True)
    value = jnp.matmul(like(x, powers), x, precision="highest")
    slope = jnp.matmul(like(x, powers[:, :-1]), index(x[1:]) * x[1:], precision="highest")
    return squares(slope - value**2 - 1, x[0], x[1] - x[0] ** 2 - 1)


@define("YFITU", "YFITU", cycle(0.6, -0.6, 20), Exactly(3))
def yfitu(x: Array) -> Array:
    t = like(x, np.linspace(0, 1, 17))
    return squares(x[2] * jnp.tan(x[0] * (1 - t) + x[1] * t) - like(x, data.YFITU_DISTANCES))
