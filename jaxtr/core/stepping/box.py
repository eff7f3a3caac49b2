"""Bounds on the variables.

A variable is held where it lies on a bound and the gradient presses it against that bound. The
subproblem is solved for the others, and each trial point is projected onto the box.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import Vector
from jaxtr.core.objective import Objective, Point
from jaxtr.core.protocols import Iterate, Quadratic, Step
from jaxtr.xla import flow

_RESOLVES = 4  # Most steps settle within so many; the rest are projected or cut short.


class Box(NamedTuple):
    lower: Vector  # Leaves broadcast against those of x.
    upper: Vector

    def clip(self, x: Vector) -> Vector:
        return jax.tree.map(jnp.clip, x, *self)

    def project(self, x: Vector, fallback: Vector) -> Vector:
        """`clip`, with the fallback's entries in place of NaN, which would pass through it."""
        return self.clip(jax.tree.map(lambda x, other: jnp.where(x == x, x, other), x, fallback))

    def excludes(self, x: Vector) -> Array:
        return vectors.any_of(jax.tree.map(jnp.not_equal, self.clip(x), x))

    def touches(self, x: Vector) -> Vector:
        """For each variable, whether it lies on one of two bounds that leave it room."""
        return jax.tree.map(lambda x, low, high: (x <= low) != (x >= high), x, *self)

    def blocks(self, x: Vector, direction: Vector) -> Vector:
        """For each variable, whether it lies on a bound that it may not pass in this direction."""

        def entries(x: Array, d: Array, lower: Array, upper: Array) -> Array:
            return ((x <= lower) & (d < 0)) | ((x >= upper) & (d > 0)) | (lower == upper)

        return jax.tree.map(entries, x, direction, *self)

    def free(self, x: Vector, grad: Vector) -> Vector:
        held = self.blocks(x, vectors.scale(-1, grad))
        return jax.tree.map(lambda held, x: (~held).astype(x.dtype), held, x)

    def turn_inwards(self, x: Vector, shift: Vector) -> Vector:
        """The shift, with each entry reversed that would leave the box."""

        def entries(x: Array, d: Array, lower: Array, upper: Array) -> Array:
            return (1 - 2 * ((x + d < lower) | (x + d > upper)).astype(d.dtype)) * d

        return jax.tree.map(entries, x, shift, *self)


def evaluate_within(box: Box | None, objective: Objective, x: PyTree) -> tuple[Point, Array | int]:
    """The point, and the evaluations that it took.

    On a bound f often has a limit while its gradient's formula gives NaN, as 0·log(x) does at 0.
    Then the gradient is taken from just inside. A loop, so that f is compiled only once.
    """
    if box is None:
        return objective.evaluate(x), 1
    vector = layout.to_vector(x)

    def nudged(x: Array, lower: Array, upper: Array, leaf: Array) -> Array:
        limits = jnp.finfo(leaf.dtype)
        nudge = float(limits.eps) * jnp.abs(x) + float(limits.tiny) ** 0.4  # Squares stay normal.
        return jnp.where(x <= lower, x + nudge, jnp.where(x >= upper, x - nudge, x))

    inside = box.clip(tuple(map(nudged, vector, *box, layout.variables(x))))
    is_on_bound = vectors.any_of(jax.tree.map(jnp.not_equal, inside, vector))

    def attempt(carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        earlier, count, _ = carry
        point = objective.evaluate(layout.from_vector(vectors.select(count > 0, inside, vector), x))
        grad = layout.gradient_to_vector(point.g)
        lacks_gradient = ~jnp.isfinite(vectors.total(vectors.masked(grad, box.free(vector, grad))))
        again = (count == 0) & is_on_bound & jnp.isfinite(point.f) & lacks_gradient
        return vectors.select(count > 0, earlier._replace(g=point.g), point), count + 1, again

    value = jnp.zeros((), objective.value_dtype(x))
    grad, aux = layout.gradient_from_vector(vector, x), vectors.zeros_shaped(objective.output()[1])
    start = (Point(x, value, grad, aux), jnp.zeros((), jnp.int32), jnp.ones((), bool))
    return flow.while_loop(lambda carry: carry[2], attempt, start)[:2]


def solve_within(
    box: Box,
    at: Iterate,
    model: Callable[[Iterate], Quadratic],
    solve: Callable[[Quadratic, Array | int], Step],
    escape: Array | bool,
) -> Step:
    """A step that still does well once it has been projected onto the box.

    `solve` is told how many products this step has taken so far.
    """
    quadratic = model(at)
    if quadratic.operator is None:
        return _facing_inwards(box, at, solve(quadratic, 0), escape)

    # A step that counts on moving a variable through its bound is wrong for the others too, so hold
    # it and solve again.
    def attempt(carry: tuple[Step, Vector, Array, Array]) -> tuple[Step, Vector, Array, Array]:
        last, free, _, count = carry
        grad = vectors.masked(at.grad, free)
        reduced = at._replace(grad=grad, grad_norm=vectors.norm(grad), free=free)
        step = _facing_inwards(box, at, solve(model(reduced), last.products), escape)
        blocked = box.blocks(at.x, step.vector)
        fewer = jax.tree.map(lambda free, blocked: jnp.where(blocked, 0, free), free, blocked)
        again = vectors.any_of(jax.tree.map(jnp.not_equal, free, fewer)) & (count < _RESOLVES)
        return step._replace(products=last.products + step.products), fewer, again, count + 1

    zero, count = jnp.zeros_like(at.grad_norm), jnp.zeros((), jnp.int32)
    # With a model that is known only by products, `_projected_or_cut` takes two.
    products = count + 2 * (quadratic.forcing is not None)
    nothing = Step(vectors.zeros_like(at.x), zero, zero, zero, products)
    step, *_ = flow.while_loop(
        lambda carry: carry[2], attempt, (nothing, at.free, count == 0, count)
    )
    # The subproblem's own prediction stands where it can: it may know more than the operator does.
    leaves = box.excludes(vectors.plus(at.x, step.vector))
    inside = _projected_or_cut(box, at, quadratic.operator(), step)._replace(products=step.products)
    return vectors.select(leaves & jnp.logical_not(escape), inside, step)


def _facing_inwards(box: Box, at: Iterate, step: Step, escape: Array | bool) -> Step:
    """Negative curvature leads down both ways, so an escape takes the one with more room."""
    if escape is False:
        return step
    forwards, backwards = (
        vectors.norm(vectors.minus(box.clip(vectors.axpy(sign, step.vector, at.x)), at.x))
        for sign in (1, -1)
    )
    sign = jnp.where(escape & (backwards > 2 * forwards), -1, 1).astype(step.slope.dtype)
    return step._replace(vector=vectors.scale(sign, step.vector), slope=sign * step.slope)


def _projected_or_cut(
    box: Box, at: Iterate, matvec: Callable[[Vector], Vector], step: Step
) -> Step:
    """The step projected onto the box, or cut at the first bound, whichever the model prefers."""

    def room(x: Array, d: Array, lower: Array, upper: Array) -> Array:
        fractions = vectors.quotient(jnp.where(d > 0, upper, lower) - x, d, jnp.inf)
        return jnp.min(jnp.where(fractions > 0, fractions, jnp.inf), initial=jnp.inf)

    def candidate(fraction: Array | float) -> Step:
        vector = vectors.scale(fraction, step.vector)
        s = vectors.minus(box.clip(vectors.plus(at.x, vector)), at.x)
        slope = vectors.dot(at.grad, s)
        return Step(vector, fraction * step.length, slope, -slope - vectors.dot(s, matvec(s)) / 2)

    first = jnp.min(jnp.stack(jax.tree.leaves(jax.tree.map(room, at.x, step.vector, *box))))
    # A little beyond the bound, so that the projection lands on it exactly.
    beyond = 1 + 8 * jnp.finfo(first.dtype).eps
    projected, cut = candidate(1.0), candidate(jnp.minimum(beyond * first, 1))
    return vectors.select(projected.predicted >= cut.predicted, projected, cut)
