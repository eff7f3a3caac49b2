"""Systems with JᵀJ for a sparse J, solved on the host by SciPy's SuperLU.

SciPy is imported on first use: JAX does not load these parts of it, which take a while.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxtr.xla import words

_LEAST_FLOOR = 64 * np.finfo(float).eps  # Clear of the rounding errors in a unit diagonal.
# Pivots stay on the diagonal, unless a dense row is all that determines a direction.
_OPTIONS = {"diag_pivot_thresh": 1e-6, "options": {"SymmetricMode": True}}
_DENSE_FROM = 10  # Times √n neighbours, as in the AMD ordering of Amestoy, Davis and Duff.
SWEEPS = 3  # Each takes all but a few hundredths of the unwanted part out of a vector.
_FLAT = 0.01  # Of the floor. Any more curvature is weak, but real.


class SparseJacobian(NamedTuple):
    columns: Any  # This and `places` are those of a `SparsePattern`.
    places: Any
    entries: Any  # One for each of `columns`.
    dense_rows: Any  # In full.


class NormalEquations:
    """JᵀJ + λI, with a floor under its eigenvalues so that it is never singular.

    The factors are those of the matrix with columns of J scaled to norm 1, in float64.
    """

    def __init__(self, jacobian: SparseJacobian) -> None:
        from scipy import sparse

        columns, self._places, entries, dense_rows = jacobian
        n, self._order = len(self._places), np.argsort(self._places)
        listed = as_matrix(np.append(self._places, n)[columns], entries.astype(float), n)
        dense = sparse.csr_array(dense_rows[:, self._order].astype(float))
        gram = listed.T @ listed
        squares = gram.diagonal() + (dense * dense).sum(axis=0)
        self.is_used = (squares > 0)[self._places]
        self._units = 1 / np.sqrt(np.where(squares > 0, squares, 1))
        scaled = sparse.diags_array(self._units)
        self._rows, self._matrix = (listed, dense), scaled @ gram @ scaled
        if len(dense_rows):  # As a border, since their products with themselves are full.
            border, corner = dense @ scaled, -sparse.eye_array(len(dense_rows))
            self._matrix = sparse.block_array([[self._matrix, border.T], [border, corner]])
        self.units = self._units[self._places]
        self.floor = max(float(np.finfo(entries.dtype).eps) ** 1.6, _LEAST_FLOOR)
        self._last: tuple[Any, Any] = (None, None)

    def solve(self, damping: float, b: NDArray) -> NDArray:
        """The solution for each column of b."""
        factors, units = self._factors(damping), self._units[:, None]
        padded = np.zeros((factors.shape[0], b.shape[1]), order="F")
        padded[: len(b)] = units * b[self._order]
        return (units * factors.solve(padded)[: len(b)])[self._places]

    def product(self, v: NDArray) -> NDArray:
        """JᵀJv by way of Jv, whose rounding errors are far smaller along flat directions."""
        return sum(rows.T @ (rows @ v[self._order]) for rows in self._rows)[self._places]  # type: ignore[index]

    def shortest(self, b: NDArray) -> NDArray:
        """`solve` without damping, and with no part along directions that J does not determine."""
        u = self.solve(0.0, b)
        if self._is_singular:  # The floor has magnified the rounding in b along those.
            u = self.solve(0.0, self.product(u))
            for _ in range(SWEEPS):
                u -= self.solve(0.0, self.floor * u / self.units[:, None] ** 2)
        return u

    def flat_parts(self, count: int) -> NDArray:
        """What J hardly determines of so many random vectors."""
        flat = np.random.default_rng(0).normal(size=(len(self.units), count))
        flat *= (self.units * self.is_used)[:, None]
        for _ in range(SWEEPS):
            flat -= self.solve(0.0, self.product(flat))
        return flat

    @functools.cached_property
    def _is_singular(self) -> bool:
        flat = self.flat_parts(1)
        square = np.sum((flat[:, 0] / self.units) ** 2)
        return bool(np.sum(flat * self.product(flat)) < _FLAT * self.floor * square)

    def _factors(self, damping: float) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        known, factors = self._last
        if known != damping:
            diagonal = np.zeros(self._matrix.shape[0])
            diagonal[: len(self._units)] = damping * self._units**2 + self.floor
            matrix = (self._matrix + sparse.diags_array(diagonal)).tocsc()
            factors = splu(matrix, "NATURAL", relax=1, panel_size=2, **_OPTIONS)
            self._last = (damping, factors)
        return factors


def inverse(jacobian: SparseJacobian) -> Callable[[Array, Array], Array]:
    """In a traced program: (λ, b) -> (JᵀJ + λI)⁻¹b, or NaN if that fails.

    For λ = 0, the solution has no part along directions that J does not determine.
    """
    operands = jax.tree.map(_as_words, jax.lax.stop_gradient(jacobian))

    def solve(damping: Array, b: Array) -> Array:
        given = _as_words(damping), _as_words(b)
        shape = jax.ShapeDtypeStruct(given[1].shape, given[1].dtype)
        found = jax.pure_callback(_solve, shape, *given, *operands, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(found, b.dtype)

    return solve


# A step solves with one J several times. Two are kept, for two threads.
_recent: collections.deque[tuple[SparseJacobian, NormalEquations]] = collections.deque(maxlen=2)


def _solve(*operands: Any) -> NDArray:
    damping, b, *fields = map(_from_words, operands)
    jacobian = SparseJacobian(*fields)
    alike = (each for known, each in list(_recent) if all(map(np.array_equal, known, jacobian)))
    with np.errstate(all="ignore"):
        if (equations := next(alike, None)) is None:
            jacobian = SparseJacobian(*map(np.array, jacobian))  # XLA will reuse its buffers.
            _recent.append((jacobian, equations := NormalEquations(jacobian)))
        try:
            b = b[:, None]
            u = equations.solve(float(damping), b) if damping else equations.shortest(b)
        except RuntimeError:  # A pivot is zero or NaN.
            u = np.full((len(b), 1), np.nan)
        u = np.ascontiguousarray(u, b.dtype)
    return u.view(np.uint32) if words.is_wide(b.dtype) else u[:, 0]


def _as_words(array: Array) -> Array:
    return words.pack(array) if words.is_wide(array.dtype) else array


def _from_words(array: Any) -> NDArray:
    array = np.asarray(array)
    return array.view(float)[..., 0] if array.dtype == np.uint32 else array


def as_matrix(columns: NDArray, entries: NDArray, n: int) -> Any:
    """SciPy's form of rows that are padded with the column n."""
    from scipy import sparse

    is_listed = columns < n
    starts = np.append(0, np.cumsum(is_listed.sum(axis=1)))
    return sparse.csr_array((entries[is_listed], columns[is_listed], starts), (len(columns), n))


def elimination_order(structure: Any, most_work: float | None) -> NDArray | None:
    """Each variable's place by minimum degree, or None if the factors would take too much work."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    n = structure.shape[1]
    graph = (structure.T @ structure + sparse.eye_array(n)).tocsc()
    # Variables that meet most others go last. Minimum degree would take quadratic time over them.
    is_shared = np.diff(graph.indptr) > _DENSE_FROM * n**0.5
    rest = np.flatnonzero(~is_shared)
    if len(rest):
        # SciPy gives the order only with factors, so ask for some that drop every entry.
        dominant = graph[rest][:, rest] + sparse.eye_array(len(rest)) * graph.sum()
        found = spilu(dominant.tocsc(), 1.0, 1, permc_spec="MMD_AT_PLUS_A", **_OPTIONS)
        rest = rest[np.argsort(found.perm_c)]
    order = np.append(rest, np.flatnonzero(is_shared))
    if most_work is not None and _exceeds(
        sparse.tril(graph[order][:, order], -1, "csc"), most_work
    ):
        return None
    return np.argsort(order).astype(np.int32)


def _exceeds(lower: Any, most_work: float) -> bool:
    """Whether elimination takes more multiply-adds. A column fills in the first that it meets."""
    starts, indices, work = lower.indptr.tolist(), lower.indices.tolist(), 0
    fill: dict[int, set[int]] = {}
    for column, (start, end) in enumerate(zip(starts, starts[1:], strict=False)):
        rows = fill.pop(column, set())
        rows.discard(column)
        rows.update(indices[start:end])
        work += len(rows) ** 2
        if work > most_work:
            return True
        if rows and (known := fill.setdefault(min(rows), rows)) is not rows:
            known |= rows
    return False
