"""Solving with a symmetric matrix that may or may not be positive definite."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.core.vectors import matmul

# Up to here plain arithmetic beats LAPACK: it lets XLA compile a whole solve into one kernel.
_SMALL = 12


def factorise(matrix: Array) -> tuple[Callable[[Array], Array], Array]:
    """The function v -> matrix⁻¹v, and whether the matrix is positive definite, as that needs."""
    if len(matrix) <= _SMALL:
        return _by_elimination(matrix)
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)

    def solve(v: Array) -> Array:
        column = v[:, None]
        for transpose in (False, True):
            column = lax.linalg.triangular_solve(
                factor, column, left_side=True, lower=True, transpose_a=transpose
            )
        return column[:, 0]

    return solve, factor[-1, -1] > 0


def _by_elimination(matrix: Array) -> tuple[Callable[[Array], Array], Array]:
    """For A = LDLᵀ, row operations leave DLᵀ on and above the diagonal, and L⁻¹ below it."""
    n, rows, finished = len(matrix), matrix, []
    for k in range(n - 1):  # Written out, each round works only on the rows that are left.
        finished.append(row := rows[:1])
        factors = (row[0, k + 1 :] / row[0, k])[:, None]
        rows = jnp.where((np.arange(n) == k)[None], -factors, rows[1:] - factors * row)
    rows = jnp.concatenate([*finished, rows])
    pivots = diagonal(rows)
    inverse = jnp.where(np.tri(n, k=-1, dtype=bool), rows, np.eye(n, dtype=matrix.dtype))
    return lambda v: matmul(matmul(inverse, v) / pivots, inverse), jnp.all(pivots > 0)


def diagonal(matrix: Array) -> Array:
    """`jnp.diag` as a strided slice, which compiles to less."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
