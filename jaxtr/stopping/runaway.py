"""Telling a run that has come down a slope without end from one that has reached a level floor.

f is level ahead of x, along w. If it is level behind x too, it simply ignores that direction.
Otherwise bisection finds where it begins to rise. A penalty sets in at a point, and is well above
rounding just behind that. An exponential slope only emerges from rounding: it has no lowest point.
"""

from typing import Any, NamedTuple

from jaxtr.stopping.site import Sample, Site

_CLEAR = 100  # Times the rounding error, for a slope behind x to be real.
_NEAREST = 1e-9  # Of w, from x − w. A leap can take x so many times farther than the slope's end.
_BISECTIONS = 14  # Of the logarithm of that share. They leave a thousandth of it in doubt.
_JUST_BEHIND = 1 / 256  # Over this share of its length, an exponential slope hardly changes.
_SETS_IN = 30  # Times the least slope that counts.


class Edge(NamedTuple):
    """Places are shares of w, from x − w at 0 to x at 1."""

    goes_on: Any
    looks: Any
    place: Any
    steep: Any  # The nearest places to the edge at which f was steep and level.
    level: Any
    least: Any  # The least slope that counts as steep.
    runs_away: Any


def runs_away(site: Site, wanted: Any, w: Any, rounding: Any, energy: Any) -> Any:
    """`rounding` is that of the slope along w."""
    xp, zero = site.xp, site.zero
    rounding = _CLEAR * (rounding + site.eps * xp.minimum(site.gained, site.value + energy))

    def read(edge: Edge, sample: Sample) -> Edge:
        is_first, is_last = edge.looks == 0, edge.looks > _BISECTIONS
        slope = xp.quotient(sample.curvature, 1 - edge.place)
        least = xp.where(is_first, xp.maximum(rounding, site.eps * slope), edge.least)
        least = xp.where(xp.isfinite(least), least, rounding)
        is_steep = sample.finite & ((slope > least) | (abs(sample.rise) > least + site.rounding))
        steep = xp.where(is_steep & ~is_first, edge.place, edge.steep)
        level = xp.where(is_steep | is_first, edge.level, edge.place)
        is_found = edge.looks >= _BISECTIONS
        place = xp.where(is_found, steep * (1 - _JUST_BEHIND), xp.sqrt(steep * level))
        # Rounding noise can set in at a point too, but then f does not follow its slope.
        most = 2 * slope * (edge.level - edge.place) + least + site.rounding
        sets_in = (
            (slope > _SETS_IN * least) & (sample.rise >= -site.rounding) & (sample.rise <= most)
        )
        goes_on = ~is_last & (is_steep | ~is_first)
        return Edge(goes_on, edge.looks + 1, place, steep, level, least, is_last & ~sets_in)

    start = Edge(wanted, zero, zero, zero + _NEAREST, zero + 1, zero, site.no)
    return site.sample_while(start, lambda edge: (edge.place - 1) * w, read).runs_away
