"""Gradients by central differences within the bounds, and an audit of their error.

A slope is that of the parabola through f at x and at two points along one variable. Its error has
two parts: the rounding of f, which falls as the step grows, and truncation, which rises. A step
grows at once when rounding hides the change in f. Truncation and other noise show only beside a
second step, so `audit` looks for them once a run has ended.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtr.adapters.scipy.options import Request

# The default test's accuracy. Slopes are good to eps^(2/3) = 4e-11, and its probes, which shift x
# by 0.6 to 2.6 times this, must stand well clear of that.
XTOL = 1e-7

_FACTOR = 4.0  # Between one step and the next that is tried.
_MOST_SHORTENINGS = 16  # Ten digits, which is from the usual step down to the rounding of x.
_LEAST_ULPS = 64  # Of x. Shorter steps round to the same points, and so agree with each other.
_LONGEST = 0.1  # Of a variable's size, or of 1.
_VISIBLE = 0.25  # A change of eps^(1 − this) of f has a quarter of the digits, enough for a slope.
_ROUNDING_ULPS = 2  # Values of f this close may differ by rounding alone.
# The error of a slope, over the curvature, moves the minimiser. As a share of the step, this much
# needs no better step, and this much is the most that a success may have.
_ACCURATE, _TOLERABLE = 1e-4, 0.05
_FARTHEST = 3 / 8  # Nor may it move by more than eps^this, or 1e-6, of the variable's size.
_KINK = 3  # At a kink the curvature seems `_FACTOR` times as large with each shorter step.
_SLOPE_ERROR = 1e-3  # An error below this share of the slope itself cannot mislead a run.


class _Parabola(NamedTuple):
    slope: float
    curvature: float
    change: float  # The larger change of f, at the two points.
    rounding: float  # What the rounding of f alone could add to the slope.


class Audit(NamedTuple):
    has_new_steps: bool  # Better ones were found, so the run should go on with them.
    is_reliable: bool  # The slopes that the run used are accurate enough to locate a minimiser.
    is_minimiser: bool  # Each slope is zero within its error, and f curves up on both sides.


class Differences:
    def __init__(self, value: Callable[[np.ndarray], Any], request: Request) -> None:
        self._value, self._request = value, request
        start = self._start = np.abs(np.clip(request.x0, *request.sides))
        # A small start suggests small units. A large one says little about where x will end.
        self._least_size = np.where(start > 0, np.minimum(start, 1), 1).tolist()
        self._audited = [1.0] * start.size  # Factors on the usual steps, from `audit`,
        self._grown = [1.0] * start.size  # and on those, to make a change in f visible.
        self._eps, self._is_first = float(np.finfo(float).eps), True

    def gradient(self, x: np.ndarray, value: Any) -> np.ndarray:
        self._eps = float(np.finfo(value.dtype).eps)
        parabolas = [self._visible_parabola(x, float(value), i) for i in range(x.size)]
        self._is_first = False
        # A slope that rounding alone could cause is none, which tells the stop test to look closer.
        return np.array([0.0 if abs(p.slope) <= p.rounding else p.slope for p in parabolas])

    def audit(self, x: np.ndarray, value: float) -> Audit:
        """Measure the error of each slope at x, and take better steps where it matters."""
        renewed, reliable, minimal = zip(
            *(self._audit(x, value, i) for i in range(x.size)), strict=True
        )
        return Audit(any(renewed), all(reliable), all(minimal))

    def _audit(self, x: np.ndarray, value: float, i: int) -> Audit:
        """Step k is the present one times `_FACTOR`^k, and is judged by comparing it with k − 1."""
        step, gtol = self._step(x, i), float(self._request.test.gtol or 0)
        farthest = self._eps**_FARTHEST * max(abs(float(x[i])), abs(float(self._start[i])), 1)
        at = functools.cache(lambda k: self._parabola(x, value, i, step * _FACTOR**k))

        def error(k: int) -> float:
            return max(abs(at(k).slope - at(k - 1).slope), at(k).rounding)

        def is_within(share: float, k: int, least_ratio: float = 0) -> bool:
            slope, curvature = abs(at(k).slope), abs(at(k).curvature)
            if error(k) <= max(_SLOPE_ERROR * slope, gtol - slope):
                return True
            if not least_ratio * curvature <= abs(at(k - 1).curvature) <= _KINK * curvature:
                return False
            # Noise passes for a great curvature over a short step, which then earns no leniency.
            is_lenient = k < 0 and curvature <= _KINK * abs(at(0).curvature)
            shift = share * step * (1 if is_lenient else _FACTOR**k)
            return error(k) <= min(shift, farthest) * curvature

        def is_resolved(k: int) -> bool:
            return step * _FACTOR**k >= _LEAST_ULPS * math.ulp(x[i]) and at(k - 1).change != 0

        def best_step() -> int:
            # Far too long a step has an error that need not fall at first, so all are tried.
            longer = range(1, 1 + int(math.log(self._longest(x, i) / step, _FACTOR)))
            shorter = itertools.takewhile(is_resolved, range(-1, -_MOST_SHORTENINGS, -1))
            best = 0
            for k in itertools.chain([0], shorter, longer):
                if is_resolved(k):
                    # If a step that is long for this x shows less curvature when it is shortened,
                    # f may have features that are finer still.
                    is_long = step * _FACTOR ** (k - 1) > self._eps ** (1 / 3) * abs(x[i])
                    if is_within(_ACCURATE, k, least_ratio=is_long / _KINK):
                        return k
                    best = k if error(k) < error(best) / 2 else best
            return best

        if at(0).change == 0:  # f ignores this variable, or the bounds fix it.
            return Audit(False, True, self._is_fixed(i))
        k, (lower, upper) = best_step(), self._request.sides
        slope = at(k).slope
        is_held = (x[i] <= lower[i] and slope > 0) or (x[i] >= upper[i] and slope < 0)
        if is_held and slope * at(k - 1).slope > 0 and abs(slope) > at(k).rounding:
            return Audit(False, True, True)
        self._audited[i] *= _FACTOR**k
        is_level = abs(at(0).slope) <= _FACTOR * error(0) and at(0).curvature > 0
        return Audit(k != 0, is_within(_TOLERABLE, 0), is_level)

    def _visible_parabola(self, x: np.ndarray, value: float, i: int) -> _Parabola:
        visible = self._eps ** (1 - _VISIBLE) * abs(value)
        parabola = self._parabola(x, value, i, self._step(x, i))
        # If f bends this much within a step, x0 was a poor guide to the variable's units.
        bend = abs(parabola.curvature) * self._step(x, i) * self._step(x, i)
        is_suspect = self._is_first and not bend <= self._eps ** (1 / 3) * abs(value)
        if is_suspect and self._audit(x, value, i).has_new_steps:
            parabola = self._parabola(x, value, i, self._step(x, i))
        while parabola.change <= visible and not self._is_fixed(i):
            if (step := _FACTOR * self._step(x, i)) > self._longest(x, i):
                break
            self._grown[i] *= _FACTOR
            parabola = self._parabola(x, value, i, step)
        if parabola.change > _FACTOR**3 * visible:
            self._grown[i] = max(self._grown[i] / _FACTOR, 1)
        return parabola

    def _parabola(self, x: np.ndarray, value: float, i: int, step: float) -> _Parabola:
        """From both sides of x, or from one if a bound or the edge of f's domain is too near."""
        if self._is_fixed(i):
            return _Parabola(0, 0, 0, 0)
        here, lower, upper = (float(array[i]) for array in (x, *self._request.sides))
        step = max(min(step, max(upper - here, here - lower) / 3), 2 * math.ulp(here))
        changes: dict[float, float] = {}

        def change(entry: float) -> float:
            if entry not in changes:
                moved = x.copy()
                moved[i] = entry
                changes[entry] = float(self._value(moved)) - value
            return changes[entry]

        for shifts in ((step, -step), (step, 2 * step), (-step, -2 * step)):
            entries = [here + shift for shift in shifts]
            inside = all(lower <= entry <= upper and entry != here for entry in entries)
            if inside and all(math.isfinite(change(entry)) for entry in entries):
                (a, b), (rise_a, rise_b) = (e - here for e in entries), map(change, entries)
                bend = (rise_a / a - rise_b / b) / (a - b)
                rounding = _ROUNDING_ULPS * self._eps * abs(value) * (1 / 2 if b < 0 < a else 2)
                largest = max(abs(rise_a), abs(rise_b))
                return _Parabola(rise_a / a - bend * a, 2 * bend, largest, rounding / step)
        # Bounds that are a few ulps apart leave no room, and fix the variable too.
        return _Parabola(*[math.nan if changes else 0.0] * 4)

    def _step(self, x: np.ndarray, i: int) -> float:
        absolute, relative = self._request.absolute_step, self._request.relative_step
        size = abs(float(x[i]))
        if relative is not None:
            usual = float(relative[i]) * max(size, 1)
        elif absolute is not None:
            usual = float(absolute[i])
        else:
            usual = self._eps ** (1 / 3) * max(size, self._least_size[i])
        return usual * self._audited[i] * self._grown[i]

    def _longest(self, x: np.ndarray, i: int) -> float:
        return _LONGEST * max(abs(float(x[i])), 1)

    def _is_fixed(self, i: int) -> bool:
        lower, upper = self._request.sides
        return bool(lower[i] == upper[i])
