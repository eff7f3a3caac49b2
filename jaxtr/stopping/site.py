"""The point under judgement, and how the verdict evaluates f around it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.namespaces import Namespace, joined, parted
from jaxtr.core.state import State
from jaxtr.core.stepping.trial import rounding_of
from jaxtr.stopping.choice import Criteria

T = TypeVar("T", bound=Any)

_ULPS_OF_F = 30  # A sum of many terms is seldom off by more.
_DIGITS_KEPT = 0.6  # Of the dtype's. While f keeps so many, a gradient of zero can be believed.
FAR = 0.5  # Of the way that the run has come, as a look far ahead.


class Sample(NamedTuple):
    """An evaluation at x + s."""

    asked: Any  # The shift that was asked for, and what rounding and the bounds left of it.
    s: Any
    y: Any  # The change in the gradient of the free variables; zero unless `finite`.
    rise: Any  # Of f.
    slope: Any  # gᵀs.
    curvature: Any  # sᵀy.
    noise: Any  # The part of the rise that neither rounding nor any slope between the ends' gives.
    finite: Any
    is_lower: Any  # By more than rounding, and the slopes bear that out.
    is_clipped: Any  # By a bound.
    no_gradient: Any  # The variables whose gradient is not finite, though f is.


class Site:
    """Its vectors are `joined`, and its scalars have their dtype."""

    def __init__(
        self, xp: Namespace, criteria: Criteria, state: State, evaluate: Any, budget: Any
    ) -> None:
        self.xp, self.criteria, self.eps = xp, criteria, criteria.eps
        self._state, self._evaluate, self._budget = state, evaluate, budget
        check, vector = state.check, layout.to_vector(state.x)
        self.dtype, self.count = vectors.dtype(vector), vectors.size(vector)
        self.zero, self.no = np.zeros((), self.dtype), np.False_
        self.spent, self.was_cut = np.int32(0), self.no

        self.x, self.block_eps = joined(vector), joined(criteria.block_eps)
        self.g = self._whole_g = joined(layout.gradient_to_vector(state.grad))
        self.nowhere = xp.zeros_like(self.x) != 0
        self.is_free = ~self.nowhere
        if criteria.box is not None:
            self._lower, self._upper = map(joined, criteria.box)
            self.is_free = ~self.blocks(-self.g)
            self.g = xp.where(self.is_free, self.g, 0)

        self.travel, self.drift = self.x - joined(check.origin), self.x - joined(check.anchor)
        self.magnitude, self.distance = abs(self.x), abs(self.travel)
        self.extent = xp.maximum(joined(check.extent), self.magnitude)
        # What "relative" refers to. The past keeps it above zero for a variable that tends to zero.
        self.size = self.magnitude + self.block_eps**0.5 * self.extent
        # A large move. If the run has hardly moved a variable, assume a scale of at least 1.
        at_least_one = xp.maximum(self.extent, 1)
        self.has_moved = self.distance > self.block_eps**0.5 * at_least_one
        is_far_out = 2 * xp.minimum(self.distance, self.magnitude) > self.extent
        self.has_run_out = self.has_moved & is_far_out
        self.reach = xp.where(self.has_moved, self.extent, at_least_one)
        self.base = xp.where(self.size > 0, self.size, self.block_eps**0.5 * self.reach)  # Never 0.

        self.value = abs(state.value).astype(self.dtype)
        self.peak_value = xp.maximum(self.value, abs(check.first_value).astype(self.dtype))
        self.gained = (check.first_value - state.best.f).astype(self.dtype)
        self.noise = state.progress.noise.astype(self.dtype)
        self.rounding = rounding_of(self.value, self.eps) + self.noise
        # By the decrease too, so that a constant in f excuses nothing.
        self.harmless_noise = self.eps**_DIGITS_KEPT * xp.minimum(self.value, self.gained)
        self._bits = xp.random_bits(self.x, state.nfev)
        self._sample, self.random = xp.shared(self._sample_at), xp.shared(self._random)

    def _random(self, pattern: Any) -> Any:
        """Entries of either sign with magnitudes in [1/2, 1]. Each pattern has other signs."""
        magnitude = (self._bits >> 16).astype(self.dtype) * 2.0**-17 + 0.5
        is_negative = (self._bits >> self.xp.asarray(pattern).astype(np.uint32)) & 1 == 1
        return self.xp.where(is_negative, -magnitude, magnitude)

    def downhill(self, direction: Any) -> Any:
        """The direction with the signs of −g, where that is not zero."""
        return self.xp.first(
            (self.g > 0, -abs(direction)), (self.g < 0, abs(direction)), otherwise=direction
        )

    def blocks(self, direction: Any) -> Any:
        """For each variable, whether it lies on a bound that it may not pass in this direction."""
        if self.criteria.box is None:
            return self.nowhere
        return joined(self.criteria.box.blocks(parted(self.x), parted(direction)))

    def inwards(self, shift: Any) -> Any:
        """The shift of the free variables, with each entry reversed that would leave the box."""
        if self.criteria.box is None:
            return shift
        turned = joined(self.criteria.box.turn_inwards(parted(self.x), parted(shift)))
        return self.xp.where(self.is_free, turned, 0)

    def in_sizes(self, shift: Any) -> Any:
        return self.xp.quotient(shift, self.extent)

    def number(self, flags: Any) -> Any:
        """Flags as ones and zeros, to be added up."""
        return flags.astype(self.dtype)

    def sample_while(
        self, record: T, shift: Callable[[T], Any], read: Callable[[T, Sample], T]
    ) -> T:
        """Evaluate x + `shift(record)` and `read` it, for as long as `record.goes_on`."""
        cost = 1 if self.criteria.box is None else 2

        def goes_on(carry: tuple[T, Any]) -> Any:
            return carry[0].goes_on & (carry[1] + cost <= self._budget)

        def body(carry: tuple[T, Any]) -> tuple[T, Any]:
            sample, count = self._sample(shift(carry[0]))
            return read(carry[0], sample), carry[1] + count

        record, self.spent = self.xp.loop(goes_on, body, (record, self.spent))
        self.was_cut = self.was_cut | record.goes_on
        return record

    def _sample_at(self, shift: Any) -> tuple[Sample, Any]:
        xp, x, is_clipped = self.xp, self.x + shift, self.nowhere
        if self.criteria.box is not None:
            inside = xp.minimum(xp.maximum(xp.where(x == x, x, self.x), self._lower), self._upper)
            x, is_clipped = inside, inside != x
        rounded = layout.from_vector(parted(x), self._state.x)
        point, count = self._evaluate(rounded)
        s, g = (
            joined(layout.to_vector(rounded)) - self.x,
            joined(layout.gradient_to_vector(point.g)),
        )
        y, is_finite = g - self._whole_g, xp.isfinite(point.f)
        if self.criteria.box is not None:  # On a bound, the gradient may well be infinite.
            y = xp.where(self.is_free, y, 0)
        slope, curvature, clipped = xp.sums(self.g * s, y * s, self.number(is_clipped))
        finite = is_finite & xp.isfinite(curvature)
        rise, no_gradient = (point.f - self._state.value).astype(self.dtype), ~xp.isfinite(y)
        mismatch = abs(rise - slope - curvature / 2) - abs(curvature) / 2
        noise = xp.where(finite & (mismatch > _ULPS_OF_F * self.eps * self.value), mismatch, 0)
        is_lower = finite & (rise < -self.rounding) & (noise <= self.rounding)
        scalars = xp.once((rise, slope, curvature, noise, finite, is_lower, clipped > 0))
        return Sample(shift, s, xp.where(finite, y, 0), *scalars, no_gradient & is_finite), count
