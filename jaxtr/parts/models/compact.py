"""BFGS matrices in the compact form of Byrd, Nocedal and Schnabel (1994).

B = λI − [λS, Y] M⁻¹ [λS, Y]ᵀ with M = [[λSᵀS, L], [Lᵀ, −D]], where D is the diagonal of SᵀY and L
holds s_iᵀy_j for each pair i that is newer than pair j.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Scalar, Vector, matmul, quotient
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Iterate, Quadratic, Subspace, Trial
from jaxtr.core.ranges import check_count, check_range
from jaxtr.parts.models import ring

# Up to this size, passes over the variables cost nothing and are more accurate than a Gram matrix.
_SMALL = 64


class Pairs(NamedTuple):
    rows: Vector  # W: the m steps, of length 1, and then their m changes of gradient.
    gram: Array  # WWᵀ.
    age: Array  # For each slot, the order in which it was written; 0 if it is empty.
    base: Array  # λ.


def _empty(memory: int, x: Vector) -> Pairs:
    dtype = vectors.dtype(x)
    gram = jnp.zeros((2 * memory, 2 * memory), dtype)
    age = jnp.zeros(memory, jnp.int32)
    return Pairs(ring.allocate(2 * memory, x), gram, age, jnp.ones((), dtype))


def _unit_pair(trial: Trial) -> tuple[Vector, Vector, Array, Array]:
    """s and y over ‖s‖, which leaves the BFGS update as it is, with their sᵀy and yᵀy."""
    factor = quotient(1, vectors.norm(trial.s))
    s, y = vectors.scale(factor, trial.s), vectors.scale(factor, trial.y)
    return s, y, vectors.dot(s, y), vectors.dot(y, y)


def _append(pairs: Pairs, s: Vector, y: Vector, wanted: Array) -> Pairs:
    """Overwrite the oldest pair."""
    slot, memory = jnp.argmin(pairs.age), pairs.age.size
    rows = ring.write(ring.write(pairs.rows, slot, s, wanted), slot + memory, y, wanted)
    gram = pairs.gram
    for index, v in ((slot, s), (slot + memory, y)):
        products = ring.project(rows, v)
        gram = gram.at[index, :].set(products).at[:, index].set(products)
    age = pairs.age.at[slot].set(jnp.max(pairs.age) + 1)
    gram, age = vectors.select(wanted, (gram, age), (pairs.gram, pairs.age))
    return Pairs(rows, gram, age, pairs.base)


def _blocks(pairs: Pairs) -> tuple[Array, Array, Array, Array]:
    """SᵀS, SᵀY and YᵀY with zeros for the empty slots, and 1 for each row of W in use."""
    m, used = pairs.age.size, jnp.tile(pairs.age > 0, 2)
    gram = jnp.where(used[:, None] & used[None, :], pairs.gram, 0)
    return gram[:m, :m], gram[:m, m:], gram[m:, m:], used.astype(gram.dtype)


def _middle(pairs: Pairs) -> Array:
    """K in B = λI − WᵀKW."""
    ss, sy, _, used = _blocks(pairs)
    lower = jnp.where(pairs.age[:, None] > pairs.age[None, :], sy, 0)
    matrix = jnp.block([[pairs.base * ss, lower], [lower.T, -jnp.diag(jnp.diag(sy))]])
    weights = used * jnp.concatenate([jnp.full(len(ss), pairs.base), jnp.ones_like(ss[0])])
    return weights[:, None] * jnp.linalg.solve(matrix + jnp.diag(1 - used), jnp.diag(weights))


def _newton(pairs: Pairs, grad: Vector) -> Vector:
    _, sy, yy, used = _blocks(pairs)
    sg, yg = jnp.split(used * ring.project(pairs.rows, grad), 2)
    upper = jnp.where(pairs.age[:, None] <= pairs.age[None, :], sy, 0)
    upper += jnp.diag(1 - used[: len(sy)])
    alpha = jnp.linalg.solve(upper, sg)
    beta = jnp.linalg.solve(upper.T, jnp.diag(sy) * alpha + (matmul(yy, alpha) - yg) / pairs.base)
    combined = ring.combine(jnp.concatenate([-beta, alpha / pairs.base]), pairs.rows)
    return vectors.axpy(-1 / pairs.base, grad, combined)


def _subspace(pairs: Pairs, at: Iterate) -> Subspace:
    """Coordinates on the rows of W and on g / ‖g‖."""
    direction = vectors.scale(quotient(1, at.grad_norm), at.grad)
    along = ring.project(pairs.rows, direction)[:, None]
    gram = jnp.block([[pairs.gram, along], [along.T, jnp.ones_like(along[:1])]])
    correction = jnp.pad(matmul(_middle(pairs), gram[:-1]), ((0, 1), (0, 0)))
    return Subspace(
        grad=jnp.zeros_like(gram[0]).at[-1].set(at.grad_norm),
        matvec=lambda c: pairs.base * c - matmul(correction, c),
        inner=lambda a, b: jnp.sum(a * matmul(gram, b)),
        expand=lambda c: vectors.axpy(c[-1], direction, ring.combine(c[:-1], pairs.rows)),
    )


def _eigenvalue_range(pairs: Pairs) -> tuple[Array, Array]:
    ss, sy, yy, _ = _blocks(pairs)
    gram = jnp.block([[ss, sy], [sy.T, yy]])
    lengths = jnp.sqrt(jnp.diag(gram))
    values, basis = jnp.linalg.eigh(quotient(gram, jnp.outer(lengths, lengths)))
    root = lengths[:, None] * basis * jnp.sqrt(jnp.maximum(values, 0))[None, :]
    # WᵀKW shares its nonzero eigenvalues with this, and λ lies within B's range in any case.
    shifts = jnp.linalg.eigvalsh(matmul(root.T, matmul(_middle(pairs), root)))
    return pairs.base - jnp.maximum(shifts[-1], 0), pairs.base - jnp.minimum(shifts[0], 0)


def _operator(pairs: Pairs) -> Callable[[Vector], Vector]:
    middle = _middle(pairs)

    def matvec(v: Vector) -> Vector:
        weights = matmul(middle, ring.project(pairs.rows, v))
        return vectors.axpy(pairs.base, v, ring.combine(-weights, pairs.rows))

    return matvec


def _quadratic(pairs: Pairs, at: Iterate) -> Quadratic:
    return Quadratic(
        at,
        operator=lambda: _operator(pairs),
        newton=lambda: _newton(pairs, at.grad),
        eigenvalue_range=lambda: _eigenvalue_range(pairs),
        subspace=None if vectors.size(at.x) <= _SMALL else lambda: _subspace(pairs, at),
    )


@part
class LBFGS:
    """Limited-memory BFGS as the papers use it: B_0 = I, then λ = yᵀy / sᵀy of the newest pair.

    It learns from accepted steps, and drops a pair with sᵀy ≤ 0.
    """

    memory: int = static(5)

    def validate(self) -> None:
        check_count(self, 1, "memory")

    def init(self, x: Vector) -> Pairs:
        return _empty(self.memory, x)

    def update(self, state: Pairs, trial: Trial) -> Pairs:
        s, y, sy, yy = _unit_pair(trial)
        base = quotient(yy, sy)
        wanted = trial.accepted & (base > 0) & jnp.isfinite(base)
        return _append(state, s, y, wanted)._replace(base=jnp.where(wanted, base, state.base))

    def quadratic(self, state: Pairs, at: Iterate) -> Quadratic:
        return _quadratic(state, at)


def modified_pair(trial: Trial) -> tuple[Vector, Vector, Array]:
    """A unit step, a change of gradient with positive curvature along it, and whether y had that.

    Where sᵀy ≤ 0, y* = y + ‖g‖(1 − sᵀy/sᵀs)s. That can fail when ‖g‖ < 1; then we take
    y* = y + (‖g‖ − sᵀy/sᵀs)s.
    """
    s, y, sy, _ = _unit_pair(trial)
    size = trial.old.grad_norm
    printed = size * (1 - sy)
    shift = jnp.where(sy + printed > 1e-8 * size, printed, size - sy)
    return s, vectors.axpy(jnp.where(sy > 0, 0, shift), s, y), sy > 0


@part
class MemorylessBFGS:
    """Scaled memoryless BFGS with a modified-BFGS fallback, from Saeidian and Arzani.

    If sᵀy > 0, B = θ(I − ssᵀ/sᵀs) + yyᵀ/sᵀy with θ = sᵀy/sᵀs. Otherwise the present B gets an
    ordinary BFGS update with a modified y; the last `memory` such pairs are kept. B returns to I
    when its norm leaves (limit, 1 / limit).
    """

    memory: int = static(5)
    limit: Scalar = 1e-10

    def validate(self) -> None:
        check_count(self, 1, "memory")
        check_range(self, "(0, 1)", "limit")

    def init(self, x: Vector) -> Pairs:
        return _empty(self.memory, x)

    def update(self, state: Pairs, trial: Trial) -> Pairs:
        s, y, convex = modified_pair(trial)
        curvature = vectors.dot(s, y)
        wanted = trial.accepted & ~trial.first & (curvature > 0) & jnp.isfinite(vectors.dot(y, y))
        fresh = wanted & convex
        state = state._replace(
            age=jnp.where(fresh, 0, state.age), base=jnp.where(fresh, curvature, state.base)
        )
        state = _append(state, s, y, wanted)
        _, size = _eigenvalue_range(state)
        sound = (size > self.limit) & (size < 1 / self.limit)
        return state._replace(
            age=jnp.where(sound, state.age, 0), base=jnp.where(sound, state.base, 1)
        )

    def quadratic(self, state: Pairs, at: Iterate) -> Quadratic:
        return _quadratic(state, at)
