"""Looking far, for evidence that the run has come down a slope without end.

A minimiser is a point from which f is seen to rise. Tiny probes cannot see that where the gradient
has underflowed or is only rounding error, so these looks are as long as the way that the run came.
"""

from typing import Any, NamedTuple

from jaxtr.stopping.site import FAR, Sample, Site

_LONG = 0.03  # Of the whole way. A run that has come less far on negligible gains was refining x.
_LOPSIDED = 4  # Near a minimiser, the slope at x − w is twice that at x + w/2.
_WEAK = 0.01  # Of the slope that a typical direction shows at the same distance.
_CLEAR = 10  # Times the rounding error, for a slope behind x to be real.
_NEAREST = 1e-9  # Of w, from x − w. A leap can take x so many times farther than the slope's end,
_NEAREST_ULPS = 100  # as far as the dtype can tell.
_BISECTIONS = 20  # Of the logarithm of that share.
_FIRST_RETREAT = 2**-14  # About three times what those leave in doubt.
# At so many times the least slope, an exponential one has grown by more than the root of this in
# the last half of the way. A penalty up to the fourth power has grown by 8 at most.
_WELL_ABOVE, _POLYNOMIAL = 300, 12


class Drift(NamedTuple):
    goes_on: Any
    is_behind: Any
    ahead: Any  # The slope away from x, at x + `FAR`·w.
    is_lower: Any  # Than at x; or as low, and on a bound.
    is_level: Any
    falls: Any  # It is level, and the gradient says that it still falls.
    is_suspect: Any  # f is nearly level ahead of x, and far steeper behind.


def look_along_drift(site: Site, wanted: Any, energy: Any, errors: Any) -> tuple[Drift, Any, Any]:
    """Look along the way w that the run has come on negligible gains. Also w, and if it is long."""
    xp, no = site.xp, site.no
    w = xp.where(site.blocks(site.drift) | ~site.is_free, 0, site.drift)
    drift, travel, in_sizes, error = xp.sums(
        xp.quotient(w, site.extent) ** 2,
        xp.quotient(site.travel, site.extent) ** 2,
        xp.quotient(w, site.size) ** 2,
        errors * abs(w),
    )

    def read(last: Drift, sample: Sample) -> Drift:
        slope, is_lower = sample.slope + sample.curvature, sample.is_lower(site)
        is_level = sample.finite & (slope <= site.eps**0.5 * error) & (sample.rise <= site.rounding)
        is_lower = is_lower | (is_level & sample.is_clipped)
        is_weak = sample.finite & (slope <= _WEAK * energy * xp.minimum(in_sizes / site.count, 1))
        goes_on, falls = is_weak & ~(is_lower | is_level), is_level & (slope < -error)
        ahead = Drift(goes_on, ~no, slope, is_lower, is_level, falls, no)
        is_lopsided = sample.finite & (slope > _LOPSIDED * last.ahead)
        return xp.select(last.is_behind, last._replace(goes_on=no, is_suspect=is_lopsided), ahead)

    is_long = drift > _LONG**2 * travel
    start = Drift(wanted & is_long, no, site.zero, no, no, no, no)
    found = site.sample_while(start, lambda last: xp.where(last.is_behind, -w, FAR * w), read)
    return found, w, is_long


class Edge(NamedTuple):
    """Places are shares of w, from x − w at 0 to x at 1."""

    goes_on: Any
    looks: Any
    place: Any
    steep: Any  # The nearest places to the edge at which f was steep and level.
    level: Any
    least: Any  # The least slope that counts as steep.
    slope: Any  # At the last place.
    is_steep: Any  # At x − w, well beyond rounding.
    is_sudden: Any  # It grows faster than any penalty.
    sets_in: Any  # It grows as a penalty does.


def look_behind(site: Site, wanted: Any, w: Any, slope_ahead: Any, errors: Any) -> Edge:
    """Given that f is level ahead of x along w, and that the gradient has about these errors.

    If it is level behind x too, it simply ignores that direction. Otherwise bisection finds where
    it begins to rise, and the looks retreat from there by doubling distances. A penalty sets in at
    a point, and grows like a power. An exponential slope only emerges from rounding.
    """
    xp, zero = site.xp, site.zero
    # A drift begins where f has all but levelled out, so look back as far as the run has come.
    in_sizes = xp.quotient(w, site.extent)
    square, along, error = xp.sums(
        in_sizes**2, in_sizes * xp.quotient(site.travel, site.extent), abs(w) * errors
    )
    back = xp.minimum(xp.maximum(xp.quotient(along, square), 1), 1 / _LONG)
    rounding = back * (error + back * slope_ahead) + site.eps * xp.minimum(site.gained, site.value)
    rounding = _CLEAR * rounding

    def read(edge: Edge, sample: Sample) -> Edge:
        is_first, retreats = edge.looks == 0, edge.looks > _BISECTIONS
        slope = xp.quotient(sample.curvature, 1 - edge.place)
        least = xp.where(is_first & sample.finite, rounding + site.eps * abs(slope), edge.least)
        is_steep = sample.finite & ((slope > least) | (abs(sample.rise) > least + site.rounding))
        steep = xp.where(is_steep & ~(is_first | retreats), edge.place, edge.steep)
        level = xp.where(is_steep | is_first | retreats, edge.level, edge.place)
        retreat = xp.where(retreats, 2 * (steep - edge.place), _FIRST_RETREAT * steep)
        place = xp.where(edge.looks >= _BISECTIONS, steep - retreat, xp.sqrt(steep * level))

        # Rounding or noise can set in at a point too, but it is slight, or f does not follow it.
        is_kink = (edge.looks == _BISECTIONS + 1) & (slope > site.eps**0.5 * site.gained)
        is_sudden = (slope > _POLYNOMIAL * xp.maximum(edge.slope, least)) & ~is_kink
        is_sudden = is_sudden | (sample.noise(site) > least) | (steep < 2 * nearest)
        has_risen = slope > _WELL_ABOVE * least
        is_over = retreats & (is_sudden | has_risen | (edge.place == 0))
        return Edge(
            ~is_over & (is_steep | ~is_first),
            edge.looks + 1,
            xp.maximum(place, 0),
            *(steep, level, least, slope),
            is_steep=edge.is_steep | (is_first & (slope > _POLYNOMIAL * least)),
            is_sudden=retreats & is_sudden,
            sets_in=retreats & has_risen & ~is_sudden,
        )

    nearest = max(_NEAREST, _NEAREST_ULPS * site.eps)
    start = Edge(wanted, zero, zero, zero + nearest, zero + 1, zero, zero, *[site.no] * 3)
    return site.sample_while(start, lambda edge: (edge.place - 1) * back * w, read)
