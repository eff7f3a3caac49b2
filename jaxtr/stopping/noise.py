"""How smooth f and its gradient are near x, from points at ever larger distances downhill.

| What is seen                                                   | What it is         |
|----------------------------------------------------------------|--------------------|
| The slopes do not explain the change in f, even far from x     | A wrong gradient   |
| They explain it only far from x                                | Noise in f         |
| The slope jumps near x, by the same amount at several points   | A kink             |
| It jumps, by other amounts                                     | Noise in g         |
"""

from typing import Any, NamedTuple

from jaxtr.stopping.probes import LARGE_SHIFT
from jaxtr.stopping.site import Sample, Site

_NEAREST_ULPS = 8
_FARTHER = 8  # From each point to the next.
_MOST_POINTS = 30  # They span float64's digits, and half again for an x that is nearly zero.
_EXPLAINED = 0.1  # Of the change that the slopes give, as the error in f beside which they hold.
_JUMP = 0.1  # Of the slope at x, as a change that matters to a step.
_SAME = 0.5  # Jumps within this share of each other are one. Two draws of noise differ by more.
_BEYOND_CURVATURE = 30  # Times what the curvature at the farthest point would give.


class Roughness(NamedTuple):
    goes_on: Any
    points: Any
    distance: Any  # Of the next point, as a share of each variable's size.
    y: Any  # The change in the gradient at the last point.
    sharpest: Any  # The largest jump that mattered, over its distance: a curvature.
    repeats: Any  # Points at which the jump was that of the last.
    noise: Any  # In f.
    is_wrong: Any
    jumps: Any
    is_cornered: Any  # The first point was not finite.
    no_gradient: Any  # The variables whose gradient was not finite, though f was.

    @property
    def has_kink(self) -> Any:
        return self.jumps & (self.repeats > 0)


def measure(site: Site, wanted: Any) -> Roughness:
    xp, zero = site.xp, site.zero
    direction = site.inwards(site.downhill(site.random(site.zero)) * site.base)
    (pull,) = xp.sums(abs(site.g) * site.extent)

    def read(last: Roughness, sample: Sample) -> Roughness:
        noise, change = sample.noise, abs(sample.slope) + abs(sample.curvature)
        is_wrong = noise > _EXPLAINED * change
        # By the extents, since a variable that sits at a kink at zero has no size of its own.
        jump, difference, far_moves = xp.sums(
            abs(sample.y) * site.extent,
            abs(sample.y - last.y) * site.extent,
            site.number(abs(sample.asked) > LARGE_SHIFT * site.reach),
        )
        matters, bend = jump > _JUMP * pull, jump / last.distance
        sharpest = xp.maximum(last.sharpest, xp.where(matters, bend, 0))
        is_same = matters & (difference <= _SAME * jump)
        # Terms that cancel may be far larger than x is, so a mismatch is followed beyond its size.
        is_far = (_FARTHER * last.distance > LARGE_SHIFT) & (~is_wrong | (far_moves > 0))
        return Roughness(
            goes_on=sample.finite & ~is_far & (last.points + 1 < _MOST_POINTS),
            points=last.points + 1,
            distance=_FARTHER * last.distance,
            y=sample.y,
            sharpest=sharpest,
            repeats=last.repeats + site.number(is_same),
            noise=xp.maximum(last.noise, noise),
            is_wrong=xp.where(sample.finite, is_wrong, last.is_wrong),
            jumps=xp.where(sample.finite, sharpest > _BEYOND_CURVATURE * bend, last.jumps),
            is_cornered=~sample.finite & (last.points == 0),
            no_gradient=sample.no_gradient,
        )

    nearest = zero + _NEAREST_ULPS * min(site.criteria.block_eps)
    blank = [*[zero] * 3, *[site.no] * 3, site.nowhere]
    start = Roughness(wanted, zero, nearest, xp.zeros_like(direction), *blank)
    return site.sample_while(start, lambda last: last.distance * direction, read)
