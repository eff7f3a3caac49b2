"""Symmetric band matrices with a dense border: formed from products, factorised and solved.

The variables are put in an order in which each is coupled only to its near neighbours, except for
a few global ones, which come last. With bandwidth b and k global variables, a factorisation takes
O(n·(b + k)²) time and O(n·(b + k)) memory. Its loops visit one row at a time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector, matmul, quotient
from jaxtr.xla import flow

# A band that misses more than this share of a product is a worse guide than a diagonal.
USEFUL_MISFIT = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of a matrix lie. It is static."""

    bandwidth: int  # At least 1.
    globals: int = 0
    order: NDArray | None = None  # The flattened variables' indices, if they must be rearranged.

    @property
    def products(self) -> int:
        """The number that `measure` takes."""
        return 2 * self.bandwidth + 1 + self.globals + 1

    def arrange(self, v: Vector) -> Array:
        flat = vectors.flatten(v)
        return flat if self.order is None else _take(flat, self.order)

    def restore(self, flat: Array, like: Vector) -> Vector:
        if self.order is not None:
            flat = _take(flat, np.argsort(self.order))
        return vectors.unflatten(flat, like)


class Band(NamedTuple):
    rows: Array  # rows[i, j] is entry (i, i + j), for the variables that are not global.
    border: Array  # The whole row of each global variable.


class Factor(NamedTuple):
    """LDLᵀ of the band, and what remains of the border once the band is eliminated."""

    rows: Array  # rows[i, 0] is D's entry i, and rows[i, j] is L's entry (i + j, i).
    border: Array  # L⁻¹ times each global variable's coupling to the band.
    corner: Array  # The inverse of the Schur complement.
    last_pivots: Array  # Those of the Schur complement.


def measure(
    operator: Callable[[Vector], Vector],
    pattern: Pattern,
    like: Vector,
    wanted: Array | bool = True,
) -> tuple[Band, Array, Array]:
    """The band of diag(u)·H·diag(u), the u that makes its diagonal ±1 or 0, and its misfit.

    A comb has a one at every (2b + 1)th place. No row of the band meets two of its teeth, so the
    product shows their columns side by side (Curtis, Powell and Reid, 1974). Entries outside the
    band are lumped into it. The misfit is the relative error of the band on a random vector, and is
    NaN if H is not finite. Unless it is `wanted`, no product is taken and the misfit is NaN too.
    """
    n, dtype = vectors.size(like), vectors.dtype(like)
    length, period = n - pattern.globals, 2 * pattern.bandwidth + 1

    def comb_of(place: Array) -> Array:
        return jnp.where(place < length, lax.rem(place, jnp.int32(period)), place - length + period)

    # Made anew in each loop, since one array for them all would be kept in memory.
    places, axes = functools.partial(jnp.arange, dtype=jnp.int32), flow.varying_axes(like)

    def product(v: Array) -> Array:
        return pattern.arrange(operator(pattern.restore(flow.varying(v, axes), like)))

    def read_comb(comb: Array, images: Array) -> Array:
        return vectors.write(images, comb, product((comb_of(places(n)) == comb).astype(dtype)))

    images = flow.varying(jnp.zeros((period + pattern.globals, n), dtype), axes)
    images = lax.fori_loop(
        jnp.int32(0), jnp.where(wanted, jnp.int32(len(images)), 0), read_comb, images
    )
    units = _unit_diagonal(_take(images, (comb_of(places(n)), places(n))))
    noise = vectors.noise(units, seed=1)
    image = flow.cond(wanted, lambda: units * product(units * noise), lambda: 0 * noise)

    border = units[length:, None] * images[period:] * units[None, :]
    scales, v = units[:length], noise[:length]

    def read_diagonal(offset: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """The mean of the two readings of each entry, and what is left of the noise's image."""
        (rows, error), row = carry, places(length)

        def later(series: Array) -> Array:
            padded = jnp.pad(series[:length], (0, pattern.bandwidth))
            return lax.dynamic_slice_in_dim(padded, offset, length, allow_negative_indices=False)

        entries = _take(images, (lax.rem(row + offset, jnp.int32(period)), row))
        entries += _take(images, (comb_of(row), jnp.minimum(row + offset, length - 1)))
        entries *= scales * later(units) / 2
        mirrored = jnp.where(offset > 0, jnp.roll(entries * v, offset), 0)
        error -= entries * later(noise) + mirrored
        return lax.dynamic_update_index_in_dim(rows, entries, offset, 1), error

    start = flow.varying((jnp.zeros((length, pattern.bandwidth + 1), dtype), image[:length]), axes)
    size = jnp.sum(start[1] ** 2)
    rows, error = lax.fori_loop(
        jnp.int32(0), jnp.int32(pattern.bandwidth + 1), read_diagonal, start
    )
    if pattern.globals:
        error -= matmul(noise[length:], border[:, :length])
    return Band(rows, border), units, jnp.sqrt(jnp.sum(error**2) / size)


def _unit_diagonal(diagonal: Array) -> Array:
    """|diagonal|^(−1/2), with the geometric mean of the others in place of a zero."""
    known = diagonal != 0
    logs = jnp.log(jnp.where(known, jnp.abs(diagonal), 1))
    mean = quotient(*vectors.totals(logs, known.astype(logs.dtype)))
    return jnp.exp(-jnp.where(known, logs, mean) / 2)


def diagonal(band: Band) -> Array:
    return jnp.concatenate([band.rows[:, 0], jnp.diagonal(band.border, len(band.rows))])


def norm_bound(band: Band) -> Array:
    """No eigenvalue is larger than this in size."""
    bound = 2 * band.rows.shape[1] * vectors.max_abs(band.rows)
    return bound + 2 * vectors.norm(band.border) if band.border.size else bound


def blank_factor(band: Band) -> Factor:
    length, count = len(band.rows), len(band.border)
    shaped = Factor(band.rows, band.border[:, :length], band.border[:, :count], band.border[:, 0])
    return vectors.zeros_like(shaped)


def factorise(band: Band, shift: Array) -> Factor:
    """The factor of band + diag(shift), for a band from `measure`.

    A pivot that is negative, or zero to rounding, is used as if it were 1. That keeps the factor
    positive definite, and pins one variable of each flat direction.
    """
    length, width = band.rows.shape

    def eliminate(pending: Array, entries: tuple[Array, Array]) -> tuple[Array, Array]:
        """`pending` is what the rows so far subtract from the next ones."""
        row = entries[0] - jnp.pad(pending[0], (0, 1))
        pivot = row[:1] + entries[1]
        column = row[1:] / _usable(pivot)
        pending = jnp.pad(pending[1:, 1:], (0, 1)) + column[:, None] * row[None, 1:]
        return pending, jnp.concatenate([pivot, column])

    start = jnp.zeros((width - 1, width - 1), shift.dtype)
    rows = _scan(eliminate, start, (band.rows, shift[:length]))
    if not band.border.size:
        return blank_factor(band)._replace(rows=rows)

    border = _forward(rows, band.border[:, :length].T).T
    corner = band.border[:, length:] + jnp.diag(shift[length:])
    corner -= matmul(border / _usable(rows[None, :, 0]), border.T)
    index = jnp.arange(len(corner), dtype=jnp.int32)

    def sweep(matrix: Array, turn: Array) -> tuple[Array, Array]:
        """One step of Gauss-Jordan elimination. All of them turn a symmetric A into −A⁻¹."""
        here, row = index == turn, vectors.read(matrix, turn)
        pivot, row = vectors.read(row, turn), jnp.where(here, -1, row)
        matrix = jnp.where(here[:, None] | here[None, :], 0, matrix)
        return matrix - jnp.outer(row, row) / _usable(pivot), pivot

    corner, pivots = lax.scan(sweep, (corner + corner.T) / 2, index)
    return Factor(rows, border, -corner, pivots)


def inertia(factor: Factor) -> tuple[Array, Array]:
    """The numbers of pivots that are negative or NaN, and that are zero to rounding."""
    pivots = jnp.concatenate([factor.rows[:, 0], factor.last_pivots])
    zero = _negligible(pivots)
    return jnp.sum(~(pivots >= -zero)), jnp.sum(jnp.abs(pivots) <= zero)


def _negligible(pivots: Array) -> float:
    return float(jnp.finfo(pivots.dtype).eps) ** 0.75


def _usable(pivots: Array) -> Array:
    return jnp.where(pivots > _negligible(pivots), pivots, 1)


def solve(factor: Factor, v: Array) -> Array:
    length, pivots = len(factor.rows), _usable(factor.rows[:, 0])
    head, tail = _forward(factor.rows, v[:length, None])[:, 0] / pivots, v[length:]
    if tail.size:
        tail = matmul(factor.corner, tail - matmul(factor.border, head))
        head -= matmul(tail, factor.border) / pivots

    def substitute(later: Array, entries: tuple[Array, Array]) -> tuple[Array, Array]:
        row, value = entries
        value -= jnp.sum(row[1:] * later)
        return jnp.concatenate([value[None], later[:-1]]), value

    start = jnp.zeros_like(factor.rows[0, 1:])
    return jnp.concatenate([_scan(substitute, start, (factor.rows, head), reverse=True), tail])


def _forward(rows: Array, columns: Array) -> Array:
    """L⁻¹ times each column."""

    def substitute(pending: Array, entries: tuple[Array, Array]) -> tuple[Array, Array]:
        row, values = entries
        values = values - pending[0]
        return jnp.pad(pending[1:], ((0, 1), (0, 0))) + row[1:, None] * values[None, :], values

    start = jnp.zeros((rows.shape[1] - 1, columns.shape[1]), rows.dtype)
    return _scan(substitute, start, (rows, columns))


def _scan(step: Callable[..., Any], start: Any, rows: Any, reverse: bool = False) -> Any:
    return lax.scan(step, flow.varying(start, flow.varying_axes(rows)), rows, reverse=reverse)[1]


def _take(flat: Array, indices: Any) -> Array:
    return flat.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
