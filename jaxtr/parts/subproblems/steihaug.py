"""Truncated conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Scalar, Vector, quotient
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Quadratic, Step, Subspace
from jaxtr.core.ranges import check_count, check_range
from jaxtr.xla import flow


class _Search(NamedTuple):
    """The recurrence for a gradient of norm 1. Lengths are in units of the radius."""

    d: Vector
    residual: Vector
    p: Vector
    rz: Array  # rᵀM⁻¹r.
    dd: Array  # dᵀMd, dᵀMp and pᵀMp.
    dp: Array
    pp: Array
    gain: Array  # The model's decrease.
    stiffest: Array  # The largest curvature met.
    negative: Array  # Whether p has clearly negative curvature.
    rounds: Array
    done: Array


@part
class Steihaug:
    """Conjugate gradients from d = 0, as in Steihaug (1983) and Toint (1981).

    The search goes to the boundary on meeting non-positive curvature or on leaving the region. It
    stops inside once ‖g + Bd‖ ≤ min(tolerance, √‖g‖)·‖g‖, where the model may replace √‖g‖. It uses
    the model's preconditioner if there is one, and its subspace, which spares all passes over the
    variables.

    Attributes:
        tolerance: The largest relative residual at which to stop.
        max_iterations: The most products with B.
        sweeps: A second limit, of sweeps·n products. More than one makes up for rounding.
        lanczos_steps: Products spent on looking for negative curvature at a stationary point.
    """

    tolerance: Scalar = 0.01
    max_iterations: int = static(50)
    sweeps: int = static(1)
    lanczos_steps: int = static(30)

    def validate(self) -> None:
        check_range(self, "[0, 1)", "tolerance")
        check_count(self, 1, "max_iterations", "sweeps", "lanczos_steps")

    def solve(
        self,
        quadratic: Quadratic,
        radius: Array,
        escape: Array | bool = False,
        *,
        most_products: Array | None = None,
    ) -> Step:
        """`most_products` is what is left of the run's `max_evaluations`."""
        at = quadratic.at
        forcing = jnp.sqrt(at.grad_norm) if quadratic.forcing is None else quadratic.forcing
        tolerance = jnp.minimum(self.tolerance, forcing)
        limit: Array | int = min(self.max_iterations, self.sweeps * vectors.size(at.x))
        if most_products is not None:
            limit = jnp.minimum(limit, most_products)
        space = self._space(quadratic)
        start, size = space.grad, at.grad_norm
        if escape is not False:
            # From a random vector this recurrence is the Lanczos process, and pᵀBp < 0 appears
            # just when its tridiagonal matrix has a negative eigenvalue.
            start = flow.cond(escape, lambda: _random_gradient(quadratic), lambda: space.grad)
            size = jnp.where(escape, 1, size)
            tolerance = jnp.where(escape, jnp.finfo(size.dtype).eps, tolerance)
            limit = jnp.where(escape, self.lanczos_steps, limit)

        precondition = _preconditioner(quadratic)
        search, size = _run(space, precondition, start, size, radius, tolerance, limit, escape)
        vector = vectors.scale(radius, space.expand(search.d))
        length, predicted = radius * jnp.sqrt(search.dd), radius * size * search.gain
        if quadratic.subspace is not None:
            # Lengths from a Gram matrix are only good to √eps.
            length = vectors.norm(vector)
            vector = vectors.scale(jnp.minimum(1, quotient(radius, length)), vector)
            length = jnp.minimum(length, radius)
        step = Step(vector, length, vectors.dot(at.grad, vector), predicted, search.rounds)
        return step if escape is False else _turned_downhill(step, search, escape)

    def _space(self, quadratic: Quadratic) -> Subspace:
        if quadratic.subspace is not None:
            return quadratic.subspace()
        matvec = quadratic.require("operator", self)()
        return Subspace(quadratic.at.grad, matvec, vectors.dot, lambda v: v)


def _preconditioner(quadratic: Quadratic) -> Callable[[Vector], Vector]:
    if quadratic.precondition is not None:
        return quadratic.precondition
    if quadratic.units is not None:
        weights = vectors.times(quadratic.units, quadratic.units)
        return lambda v: vectors.times(weights, v)
    return lambda v: v


def _random_gradient(quadratic: Quadratic) -> Vector:
    noise = vectors.masked(vectors.noise(quadratic.at.x, seed=0), quadratic.at.free)
    return noise if quadratic.units is None else vectors.over(noise, quadratic.units)


def _run(
    space: Subspace,
    precondition: Callable[[Vector], Vector],
    grad: Vector,
    size: Array,
    radius: Array,
    tolerance: Array,
    limit: Array | int,
    escape: Array | bool,
) -> tuple[_Search, Array]:
    """The finished search, and the norm by which the gradient was divided."""
    residual = vectors.scale(quotient(1, size), grad)
    z = precondition(residual)
    rz = space.inner(residual, z)
    reach = quotient(size, radius)  # Turns a step of the recurrence into units of the radius.
    noticeable = float(jnp.finfo(rz.dtype).eps) ** 0.5

    def body(search: _Search) -> _Search:
        d, r, p, rz, dd, dp, pp, gain, stiffest, _, rounds, _ = search
        product = space.matvec(p)
        curvature = space.inner(p, product)
        broken = ~jnp.isfinite(curvature)  # Then go on as if the model were linear.
        curvature = jnp.where(broken, 0, curvature)
        alpha = quotient(rz, curvature)
        room = jnp.maximum(1 - dd, 0)
        to_edge = quotient(room, dp + jnp.sqrt(dp * dp + pp * room))
        leaves = (curvature <= 0) | ((alpha * reach >= to_edge) & jnp.logical_not(escape))
        t = jnp.where(leaves, to_edge, jnp.where(escape, 0, alpha * reach))
        bend = jnp.where(curvature == 0, 0, quotient(t * curvature, reach))
        gain += t * (jnp.where(escape, 0, rz) - bend / 2)
        d = vectors.axpy(t, p, d)
        r = vectors.axpy(alpha, product, r)
        z = precondition(r)
        new_rz = space.inner(r, z)
        beta = new_rz / rz
        stiffest = jnp.maximum(stiffest, curvature / pp)
        done = leaves | ~(new_rz > tolerance**2 * start.rz) | (rounds + 1 >= limit)
        return _Search(
            d=d,
            residual=r,
            p=jax.tree.map(lambda z, p: beta * p - z, z, p),
            rz=new_rz,
            dd=dd + t * (2 * dp + t * pp),
            dp=beta * (dp + t * pp),
            pp=new_rz + beta * beta * pp,
            gain=gain,
            stiffest=stiffest,
            negative=curvature / pp < -noticeable * stiffest,
            rounds=rounds + 1,
            done=done,
        )

    zero, no = jnp.zeros_like(rz), jnp.zeros((), bool)
    idle = ~((radius > 0) & (rz > 0))
    start = _Search(
        vectors.zeros_like(z), residual, vectors.scale(-1, z), rz, zero, zero, rz, zero, zero, no,
        jnp.zeros((), jnp.int32), idle,
    )  # fmt: skip
    return flow.while_loop(lambda search: ~search.done, body, start), size


def _turned_downhill(step: Step, search: _Search, escape: Array | bool) -> Step:
    """When escaping: the step against the gradient, or none if the curvature was not negative."""
    sign = jnp.where(search.negative, jnp.where(step.slope > 0, -1, 1), 0)
    sign = jnp.where(escape, sign, 1).astype(step.slope.dtype)
    slope = sign * step.slope
    predicted = jnp.abs(sign) * step.predicted - jnp.where(escape, slope, 0)
    vector = vectors.scale(sign, step.vector)
    return Step(vector, jnp.abs(sign) * step.length, slope, predicted, step.products)
