"""Solving with a symmetric matrix that may or may not be positive definite."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.vectors import matmul

# Up to here plain loops beat LAPACK: they let XLA compile a whole solve into one kernel.
_SMALL = 16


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
    """For A = LDLᵀ, row operations turn [A, I] into [DLᵀ, L⁻¹]."""
    n = len(matrix)
    index = jnp.arange(n)

    def eliminate(k: Array, rows: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)
        return rows - jnp.where(index > k, row[:n] / pivot, 0)[:, None] * row[None, :]

    identity = jnp.eye(n, dtype=matrix.dtype)
    rows = lax.fori_loop(0, n - 1, eliminate, jnp.concatenate([matrix, identity], axis=1))
    pivots, inverse = diagonal(rows[:, :n]), rows[:, n:]
    return lambda v: matmul(matmul(inverse, v) / pivots, inverse), jnp.all(pivots > 0)


def diagonal(matrix: Array) -> Array:
    """`jnp.diag` as a strided slice, which compiles to less."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
