"""Conjugate gradients, preconditioned by a factorisation of the model's band."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import bands, vectors
from jaxtr.algebra.vectors import Vector, quotient
from jaxtr.core import sparsity
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Quadratic, Step
from jaxtr.core.ranges import check_count
from jaxtr.parts.subproblems.steihaug import Steihaug
from jaxtr.xla import flow

_CLOSE = 0.8  # A length within this factor of the radius is as good as one on the boundary.
_MOST_FACTORISATIONS = 20  # Bisection over all of float64's digits takes about ten.
_DEEPEST_CUT = 1e-3  # Of the upper bound on λ, while there is no lower one.
# A band that is not all of B is often indefinite at its ends, where B is not. Replacing a few
# pivots costs CG a product for each, where a shift of the whole diagonal would spoil the factor.
_EXCUSED_PIVOTS = 8
_MOST_ENTRIES = 2**28


class _Search(NamedTuple):
    """For the λ at which B + λI is positive definite and its Newton step fits the radius."""

    damping: Array  # The next λ to try.
    low: Array
    high: Array
    doubt: Array  # Added to the diagonal of an indefinite band, to outweigh its error.
    factor: bands.Factor
    step: Array  # For the last λ tried.
    rounds: Array
    goes_on: Array


@part
class Banded:
    """Newton steps for a B that is banded, or nearly so, in O(n·b²) time and O(n·b) memory.

    It forms the band from 2b + 2 products with B, and finds the λ of Moré and Sorensen (1983) by
    banded Cholesky factorisations. The last of these preconditions conjugate gradients on B itself,
    which end after one product if the band is all of B. A band that is far from B is set aside.

    Attributes:
        bandwidth: The largest |i − j| of an entry that matters, with x flattened leaf by leaf in
            row-major order. By default the bandwidth, the best order of the variables and any that
            are global are read from the objective's program; if that shows no band, or the model
            has its own preconditioner, this part is the same as `inner`.
        inner: The conjugate gradients.
    """

    bandwidth: int | None = static(None)
    inner: Steihaug = Steihaug(tolerance=0.1, max_iterations=20_000, sweeps=3)

    def validate(self) -> None:
        if self.bandwidth is not None:
            check_count(self, 0, "bandwidth")
        if not isinstance(self.inner, Steihaug):
            raise TypeError(f"Banded needs a Steihaug as its inner solver, got {self.inner!r}.")
        self.inner.validate()

    def solve(
        self,
        quadratic: Quadratic,
        radius: Array,
        escape: Array | bool = False,
        *,
        most_products: Array | None = None,
    ) -> Step:
        """`most_products` is what is left of the run's `max_evaluations`."""
        quadratic.require("operator", self)
        pattern = self._pattern(quadratic)
        if pattern is None:
            return self.inner.solve(quadratic, radius, escape, most_products=most_products)
        zero, count = jnp.zeros_like(radius), jnp.zeros((), jnp.int32)
        return flow.cond(
            radius > 0,
            lambda: self._step(pattern, quadratic, radius, escape, most_products),
            lambda: Step(vectors.zeros_like(quadratic.at.x), zero, zero, zero, count),
        )

    def _pattern(self, quadratic: Quadratic) -> bands.Pattern | None:
        at = quadratic.at
        if self.bandwidth is None:
            if quadratic.precondition is not None or at.objective is None:
                return None
            return sparsity.band_of(at.objective, at.params)
        n = vectors.size(at.x)
        bandwidth = max(min(int(self.bandwidth), n - 1), 1)
        if n * bandwidth > _MOST_ENTRIES:
            raise ValueError(
                f"A band of {n:,} × {bandwidth:,} passes the limit of {_MOST_ENTRIES:,} entries. "
                "Give a smaller bandwidth, or use method='newton-cg'."
            )
        return bands.Pattern(bandwidth)

    def _step(
        self,
        pattern: bands.Pattern,
        quadratic: Quadratic,
        radius: Array,
        escape: Array | bool,
        most_products: Array | None,
    ) -> Step:
        at, product = quadratic.at, quadratic.require("operator", self)()
        affordable = most_products is None or most_products > pattern.products
        spent = jnp.where(affordable, jnp.int32(pattern.products), 0)
        band, scales, misfit = bands.measure(
            lambda v: product(vectors.masked(v, at.free)), pattern, at.x, affordable
        )
        fits = misfit < bands.USEFUL_MISFIT
        units = (
            jnp.ones_like(scales) if quadratic.units is None else pattern.arrange(quadratic.units)
        )
        scales = jnp.where(fits, scales, units)
        # In the band's coordinates z = d / scales, the region is ‖weights·z‖ ≤ radius.
        weights, grad = scales / units, scales * pattern.arrange(at.grad)
        search = _find_damping(band, grad, weights, radius, misfit, fits & (radius > 0))

        def precondition(v: Vector) -> Vector:
            flat = scales * pattern.arrange(v)
            flat = flow.cond(fits, lambda: bands.solve(search.factor, flat), lambda: flat)
            return vectors.masked(pattern.restore(scales * flat, v), at.free)

        # CG measures steps in the preconditioner's norm. Let the two regions meet along its first.
        length, slope = vectors.norm_and_dots(weights * search.step, (grad, search.step))
        stretch = quotient(jnp.sqrt(jnp.abs(slope)), length, 1)
        reach = radius * jnp.where(fits & (stretch > 0) & jnp.logical_not(escape), stretch, 1)
        model = dataclasses.replace(
            quadratic, operator=lambda: product, precondition=precondition, subspace=None
        )
        left = None if most_products is None else most_products - spent
        step = self.inner.solve(model, reach, escape, most_products=left)
        step = fitted(step, vectors.norm(pattern.arrange(step.vector) / units), radius, escape)
        return step._replace(products=step.products + spent)


def _find_damping(
    band: bands.Band, grad: Array, weights: Array, radius: Array, misfit: Array, wanted: Array
) -> _Search:
    """Newton's method on 1/‖d(λ)‖, kept within a bracket by bisection of log λ."""
    metric = weights * weights
    excused = jnp.where(misfit > jnp.finfo(misfit.dtype).eps ** 0.5, _EXCUSED_PIVOTS, 0)

    def refine(search: _Search) -> _Search:
        damping, low, high, doubt, _, _, count, _ = search
        factor = bands.factorise(band, damping * metric + doubt)
        step = -bands.solve(factor, grad)
        length = vectors.norm(weights * step)
        definite = (bands.inertia(factor)[0] <= excused) & jnp.isfinite(length)
        too_small = ~definite | (length > radius)
        low, high = jnp.where(too_small, damping, low), jnp.where(too_small, high, damping)
        # Where g has no part along negative curvature, no λ reaches the boundary.
        long_enough = (length >= _CLOSE * radius) | (low >= _CLOSE * high)
        last = count >= _MOST_FACTORISATIONS
        done = last | (definite & (_CLOSE * length <= radius) & long_enough)

        def by_newton() -> Array:
            pull = metric * (step / length)
            return damping + (length / radius - 1) / vectors.dot(pull, bands.solve(factor, pull))

        guess = flow.cond(definite & ~done, by_newton, lambda: low)
        halved = jnp.maximum(jnp.sqrt(low) * jnp.sqrt(high), _DEEPEST_CUT * high)
        guess = jnp.where((guess > low) & (guess < high), guess, halved)
        guess = jnp.where(count + 1 >= _MOST_FACTORISATIONS, high, guess)
        doubt = jnp.where(definite, doubt, 2 * misfit)
        return _Search(guess, low, high, doubt, factor, step, count + 1, ~done)

    # This λ makes the matrix definite and the step short enough.
    high = vectors.norm(grad / weights) / radius + bands.norm_bound(band) / jnp.min(metric)
    zero, count = jnp.zeros_like(high), jnp.zeros((), jnp.int32)
    blank = bands.blank_factor(band), jnp.zeros_like(grad)
    start = _Search(zero, zero, high, zero, *blank, count, wanted)
    return flow.while_loop(lambda search: search.goes_on, refine, start)


def fitted(step: Step, length: Array, radius: Array, escape: Array | bool) -> Step:
    """The step cut back to the radius or, along negative curvature, stretched to it."""
    t = jnp.where((length > radius) | escape, quotient(radius, length), 1)
    predicted = t * (t * step.predicted - (1 - t) * step.slope)
    return Step(vectors.scale(t, step.vector), t * length, t * step.slope, predicted, step.products)
