"""Linear least squares by orthogonal factorisation.

Matrices come transposed, one column to a row, with the right-hand side last. Modified Gram-Schmidt
on such an augmented matrix is as stable as Householder's method.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra.vectors import is_in_range, matmul, quotient, read
from jaxtr.xla import flow

# Up to here plain loops beat LAPACK: a call to it costs more than the arithmetic.
_SMALL = 16


def column_norms(columns: Array) -> Array:
    """Euclidean norms, without overflow or underflow."""
    limits = jnp.finfo(columns.dtype)

    def careful() -> Array:
        peaks = jnp.clip(jnp.max(jnp.abs(columns), axis=1), limits.tiny, 0.5 / limits.tiny)
        return peaks * jnp.sqrt(jnp.sum((columns * (1 / peaks)[:, None]) ** 2, axis=1))

    squares = matmul(columns * columns, jnp.ones_like(columns[0]))  # Quicker than a sum.
    return flow.cond(jnp.all(is_in_range(squares)), lambda: jnp.sqrt(squares), careful)


def compress(columns: Array, eps: float) -> tuple[Array, Array]:
    """[A, b]ᵀ -> [R, c]ᵀ with R square and ‖Rd + c‖² = ‖Ad + b‖² − constant; and the column norms.

    Where a column depends on earlier ones to within rounding errors of `eps`, [R, c] has a zero
    row. Rounding would otherwise pass for a direction that promises a decrease.
    """
    n, m = len(columns) - 1, columns.shape[1]
    norms = column_norms(columns)
    columns = columns * quotient(1, norms)[:, None]
    noise = 4 * eps + jnp.sqrt(jnp.asarray(m, columns.dtype)) * float(jnp.finfo(columns.dtype).eps)

    def by_gram_schmidt(columns: Array) -> Array:
        return _orthogonalise(columns, jnp.ones_like(columns[0]), noise**2)[1]

    if n <= _SMALL:
        return norms[:, None] * by_gram_schmidt(columns), norms
    tall = jnp.pad(columns, ((0, 0), (0, jax.core.max_dim(n + 1 - m, 0)))).T
    factor = jnp.linalg.qr(tall, mode="r").T
    full_rank = jnp.all(jnp.abs(jnp.diag(factor)[:n]) > noise)
    factor = flow.cond(full_rank, lambda: factor[:, :n], lambda: by_gram_schmidt(factor))
    return norms[:, None] * factor, norms


def solve_damped(factor: Array, damping: Array) -> tuple[Array, Array]:
    """For [R, c]ᵀ and λ > 0: the d that minimises ‖Rd + c‖² + λ‖d‖², and dᵀ(RᵀR + λI)⁻¹d."""
    n = len(factor) - 1
    identity = jnp.eye(n + 1, n, dtype=factor.dtype)
    if n <= _SMALL:
        # The identity records the column operations, so no triangular solve is left to do.
        weights = jnp.where(jnp.arange(2 * n) < n, 1, damping)
        columns, _ = _orthogonalise(jnp.concatenate([factor, identity], axis=1), weights, 0.0)
        d, squares = columns[n, n:], jnp.sum(weights[None, :] * columns[:n] ** 2, axis=1)
        return d, jnp.sum(jnp.sum(columns[:n, n:] * d[None, :], axis=1) ** 2 / squares)
    # Householder's method rounds light rows away unless the heavy ones come first.
    blocks = [factor, jnp.sqrt(damping) * identity]
    heavy = damping > jnp.sum(factor[:n] ** 2)
    stacked = jnp.where(heavy, jnp.hstack(blocks[::-1]), jnp.hstack(blocks))
    upper = jnp.linalg.qr(stacked.T, mode="r")
    d = -lax.linalg.triangular_solve(upper[:n, :n], upper[:n, n:], left_side=True)
    image = lax.linalg.triangular_solve(upper[:n, :n], d, left_side=True, transpose_a=True)
    return d[:, 0], jnp.sum(image * image)


def _orthogonalise(
    columns: Array, weights: Array, negligible: Array | float
) -> tuple[Array, Array]:
    """Take each column but the last out of the later ones. Returns what is left, and [R, c]ᵀ."""
    n = len(columns) - 1
    index = jnp.arange(n + 1)

    def eliminate(columns: Array, k: Array) -> tuple[Array, Array]:
        pivot = read(columns, k)
        dots = matmul(columns, weights * pivot)
        square = read(dots, k)
        shares = jnp.where((index >= k) & (square > negligible), dots / square, 0)
        columns -= jnp.where(index > k, shares, 0)[:, None] * pivot[None, :]
        return columns, shares * jnp.sqrt(square)

    columns, rows = lax.scan(eliminate, columns, index[:n])
    return columns, rows.T
