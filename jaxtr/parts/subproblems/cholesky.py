"""Solving with a symmetric matrix that may or may not be positive definite."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra.vectors import matmul, read, write

# Up to here plain arithmetic beats LAPACK: a call to it costs more than the factors.
_SMALL = 32
_VECTOR = 8  # Rows are padded to whole SIMD registers.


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
    """For A = LDLᵀ, row operations turn [A, I] into [DLᵀ, L⁻¹], one row at a time."""
    n = len(matrix)
    width = -(-2 * n // _VECTOR) * _VECTOR
    given = jnp.concatenate([matrix, jnp.eye(n, width - n, dtype=matrix.dtype)], axis=1)

    def eliminate(k: Array, done: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, reciprocals = done
        row = read(given, k) - matmul(read(rows, k, axis=1) * reciprocals, rows)
        return write(rows, k, row), write(reciprocals, k, 1 / read(row, k))

    blank = jnp.zeros_like(given), jnp.zeros_like(matrix[0])
    rows, reciprocals = lax.fori_loop(0, n, eliminate, blank)
    inverse, definite = rows[:, n : 2 * n], jnp.all((reciprocals > 0) & (reciprocals < jnp.inf))
    return lambda v: matmul(matmul(inverse, v) * reciprocals, inverse), definite


def diagonal(matrix: Array) -> Array:
    """`jnp.diag` as a strided slice, which compiles to less."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
