"""Conjugate gradients, preconditioned by a sparse factorisation of JᵀJ."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import sparse_lu, vectors
from jaxtr.algebra.vectors import Vector, quotient
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Quadratic, Step
from jaxtr.core.ranges import check_count
from jaxtr.core.residuals import ResidualObjective
from jaxtr.parts.subproblems.banded import Banded, fitted
from jaxtr.parts.subproblems.damping import find_damping
from jaxtr.xla import flow

_LOST = 1e-12  # Of a residual's terms: the accuracy that the default stop test asks for.


@part
class Sparse:
    """Levenberg-Marquardt steps from a sparse Jacobian, which SciPy factorises on the host.

    It forms J from a few products, by the pattern that the residual's program shows. The factors of
    JᵀJ + λI precondition conjugate gradients on the model's own B, which end after one product if
    that is JᵀJ. A J that fails a check against one more product is set aside.

    Attributes:
        refinements: The most products with B while the factors are in use. Once g is rounding
            error, more would only lead along directions that J does not determine.
        otherwise: The solver for a problem without a pattern. Its `inner` serves here too.
    """

    refinements: int = static(2)
    otherwise: Banded = Banded()

    def validate(self) -> None:
        check_count(self, 1, "refinements")
        if not isinstance(self.otherwise, Banded):
            raise TypeError(f"Sparse needs a Banded to fall back on, got {self.otherwise!r}.")
        self.otherwise.validate()

    def solve(
        self,
        quadratic: Quadratic,
        radius: Array,
        escape: Array | bool = False,
        *,
        most_products: Array | None = None,
    ) -> Step:
        """`most_products` is what is left of the run's `max_evaluations`."""
        objective = quadratic.at.objective
        if not isinstance(objective, ResidualObjective) or objective.pattern is None:
            return self.otherwise.solve(quadratic, radius, escape, most_products=most_products)
        zero, count = jnp.zeros_like(radius), jnp.zeros((), jnp.int32)
        return flow.cond(
            radius > 0,
            lambda: self._step(objective, quadratic, radius, escape, most_products),
            lambda: Step(vectors.zeros_like(quadratic.at.x), zero, zero, zero, count),
        )

    def _step(
        self,
        objective: ResidualObjective,
        quadratic: Quadratic,
        radius: Array,
        escape: Array | bool,
        most_products: Array | None,
    ) -> Step:
        assert objective.pattern is not None
        at, cost = quadratic.at, objective.pattern.products
        # JᵀJ hides the directions that J ignores, where an escape must look too.
        wanted = jnp.logical_not(escape) & (most_products is None or most_products > cost)
        jacobian, fits = objective.sparse_jacobian(at.params, at.free, wanted)
        inverse, grad = sparse_lu.inverse(jacobian), vectors.flatten(at.grad)

        def solve(damping: Array) -> tuple[Array, Callable[[], Array]]:
            d = -inverse(damping, grad)
            return d, lambda: vectors.dot(d, inverse(damping, d))

        damping, d = find_damping(solve, grad, jnp.where(fits, radius, 0), jnp.zeros_like(radius))
        length, slope = vectors.norm_and_dots(d, (grad, d))
        fits &= slope < 0
        # With factors the region is a ball. Learnt units would let loose any curve of a global fit
        # that has strayed to where it hardly changes.
        units = jnp.ones_like(grad) if quadratic.units is None else vectors.flatten(quadratic.units)
        units = jnp.where(fits, 1, units)

        def precondition(v: Vector) -> Vector:
            flat = vectors.flatten(v)
            flat = flow.cond(fits, lambda: inverse(damping, flat), lambda: units * units * flat)
            return vectors.masked(vectors.unflatten(flat, v), at.free)

        # CG measures steps in the preconditioner's norm. Let the two regions meet along its first.
        reach = radius * jnp.where(fits, quotient(jnp.sqrt(jnp.abs(slope)), length, 1), 1)
        model = dataclasses.replace(quadratic, precondition=precondition, subspace=None)
        spent = jnp.where(wanted, cost, 0)
        inner = self.otherwise.inner
        left = jnp.where(fits, jnp.int32(self.refinements), inner.max_iterations)
        left = left if most_products is None else jnp.minimum(left, most_products - spent)
        step = inner.solve(model, reach, escape, most_products=left)
        d = vectors.flatten(step.vector)
        d = jnp.where(fits & _stays_at_zero(jacobian, vectors.flatten(at.x), d), 0, d)
        step = step._replace(vector=vectors.unflatten(d, at.x))
        step = fitted(step, vectors.norm(d / units), radius, escape)
        return step._replace(products=step.products + spent)


def _stays_at_zero(jacobian: sparse_lu.SparseJacobian, x: Array, d: Array) -> Array:
    """Whether each x_j and its step are both lost in the rounding of the residuals that read it.

    The anchor of a graph is often at 0. Its steps never become short beside it, so if it took
    them, the run would never be seen to rest.
    """
    sizes, columns = jnp.abs(jacobian.entries), jacobian.columns
    terms = jnp.sum(sizes * jnp.abs(jnp.take(x, columns, mode="clip")), axis=1, keepdims=True)
    reach = jnp.take(jnp.abs(x) + jnp.abs(d), columns, mode="clip")
    excess = sizes * (sizes * reach - max(_LOST, 8 * float(jnp.finfo(x.dtype).eps)) * terms)
    return jnp.zeros_like(x).at[columns].add(excess, mode="drop") < 0
