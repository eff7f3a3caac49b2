"""Looking far, for evidence that the run has come down a slope without end.

A minimiser is a point from which f is seen to rise. Tiny probes cannot see that where the gradient
has underflowed or is only rounding error, so these looks are as long as the way that the run came.
"""

from typing import Any, NamedTuple

from jaxtr.stopping.site import FAR, Sample, Site

_LONG = 0.03  # Of the whole way. A run that has come less far on negligible gains was refining x.
# How much steeper f must be behind x than ahead, scaled to x − w and x + w/2. Near a minimiser
# that is 4, and along a curved valley 16. A long drift is suspect in itself.
_LOPSIDED, _LOPSIDED_DRIFT = 64, 8
_OUTWEIGHS = 2  # Times the level variables' way, squared. A longer drift involves others too.
_TAKES_PART = 0.5  # Of a typical variable's share in a direction.
_ALIGNED = 0.99  # A cosine.
_WEAK = 0.01  # Of the slope that a typical direction shows at the same distance.
_CLEAR = 10  # Times the rounding error, for a slope behind x to be real.
_NEAREST = 1e-9  # Of w, from x − w. A leap can take x so many times farther than the slope's end,
_NEAREST_ULPS = 100  # as far as the dtype can tell.
_BISECTIONS = 20  # Of the logarithm of that share.
_FIRST_RETREAT = 2**-14  # About three times what those leave in doubt.
# At eps to this power times the least slope (300 in float32), an exponential slope has grown by
# more than the root of that in the last half of the way. A quartic penalty has grown by 8 at most.
_WELL_ABOVE, _POLYNOMIAL = -0.36, 12


class Way(NamedTuple):
    """A part of the way that the run has come, along which f may be level."""

    w: Any
    exists: Any
    is_drift: Any
    length: Any  # Squared, in shares of each variable's size.
    drift: Any  # Likewise, the lengths of the drift and of the whole way.
    travel: Any


def way_to_look(site: Site, is_level: Any, weak: Any, has_weak: Any, is_pure: Any) -> Way:
    """The first that is long: the way along the variables in which f is level, the drift on
    negligible gains, or the part of the way that the search for curvature left `weak`.

    `is_pure` says that the search has taken out all that f resists.
    """
    xp = site.xp
    along_level = xp.where(is_level & site.has_moved, site.travel, 0)
    scaled = [site.in_sizes(each) for each in (site.drift, site.travel, along_level, weak)]
    drift, travel, level, square, shared, overlap = xp.sums(
        *(each**2 for each in scaled), *(scaled[-1] * each for each in scaled[:2])
    )
    has_weak = has_weak & (overlap > _LONG * square)
    # Where the two agree, the weak part is the drift without what would hide that f is level.
    is_purer = has_weak & is_pure & (shared > _ALIGNED * xp.sqrt(square * drift))
    is_long = drift > _LONG**2 * travel
    by_level = (level > 0) & ~(is_long & (drift > _OUTWEIGHS * level))
    is_drift = is_long & ~by_level
    as_it_is = is_drift & ~is_purer
    w = xp.first((by_level, along_level), (as_it_is, site.drift), otherwise=weak)
    exists = by_level | is_drift | has_weak
    length = xp.first((by_level, level), (as_it_is, drift), otherwise=square)
    w = xp.where(site.blocks(w) | ~site.is_free, 0, w)
    return Way(w, exists, is_drift, length, drift, travel)


class View(NamedTuple):
    goes_on: Any
    looks: Any  # Ahead, behind, and ahead again along the whole way of the variables in w.
    ahead: Any  # The slope away from x, at x + `FAR`·w.
    bend: Any  # wᵀHw, by the change in that slope.
    is_lower: Any  # Than at x; or as low, and on a bound.
    is_level: Any
    falls: Any  # It is level, and the gradient says that it still falls.
    is_suspect: Any  # f is nearly level ahead of x, and far steeper behind.
    is_whole: Any  # What was found lies along that whole way.
    multiple: Any  # Of w: `FAR`, or negative if f is lower behind x.


class Line(NamedTuple):
    """A vector w to look along."""

    w: Any
    back: Any  # How far the run has come, in multiples of w. A drift is only the last part.
    error: Any  # Of the slope along all of that.


def look_ahead(
    site: Site, wanted: Any, way: Way, energy: Any, errors: Any, ulp: Any
) -> tuple[View, Line]:
    """What was seen, and along which line. `errors` are the gradient's, and `ulp` is f's."""
    xp, no, zero, w = site.xp, site.no, site.zero, way.w
    # f may be level only within a narrow cone. That holds the way as a whole, if not its last part.
    scaled = site.in_sizes(w)
    whole = xp.where(scaled**2 > _TAKES_PART**2 / site.count * way.length, site.travel, 0)
    relative, moved, along, error = xp.sums(
        xp.quotient(w, site.size) ** 2,
        xp.where(site.has_moved, abs(w), 0),
        scaled * site.in_sizes(site.travel),
        errors * abs(w),
    )
    back = xp.minimum(xp.maximum(xp.quotient(along, way.length), 1), 1 / _LONG)
    typical = energy * xp.minimum(relative / site.count, 1)
    least_steep = _CLEAR * error + site.eps**0.75 * site.gained

    # Far out, the rounding of f's terms may be all that rises; after a drift, that of x too.
    of_x = xp.where(way.is_drift, site.eps * energy, 0)
    floor = _CLEAR * site.eps * (xp.minimum(site.value, site.gained) + of_x)
    least_slope = site.eps**0.5 * error + floor
    most_noise = _CLEAR * (ulp + site.noise)

    def read(last: View, sample: Sample) -> View:
        slope, is_lower = sample.slope + sample.curvature, sample.is_lower
        rise = sample.rise - xp.minimum(sample.noise, most_noise)
        is_level = sample.finite & (slope <= least_slope) & (rise <= site.rounding + floor)
        is_far_lower = sample.finite & (sample.rise < -site.rounding - site.eps**0.5 * site.gained)
        is_level, is_lower = is_level & ~is_far_lower, is_lower | is_far_lower
        if site.criteria.box is not None:  # A look that a bound cuts to nothing has seen nothing.
            is_level = is_level & (xp.sums(site.in_sizes(sample.s) ** 2)[0] > site.eps * way.length)
            is_lower = is_lower | (is_level & sample.is_clipped)
        falls, bend = is_level & (slope < -error) & (moved > 0), abs(sample.curvature) / FAR**2
        is_found = is_lower | is_level
        is_weak = sample.finite & (slope <= _WEAK * typical)
        is_weak = is_weak & (rise <= xp.maximum(slope, 0) + site.rounding)  # No hill.
        ahead = last._replace(
            goes_on=~is_found & (last.looks == 0),
            looks=xp.where(is_weak, site.zero + 1, 2),
            ahead=slope,
            bend=bend,
            is_lower=is_lower,
            is_level=is_level,
            falls=falls,
            is_suspect=last.is_suspect & ~is_found,
            is_whole=is_found & (last.looks == 2),
        )
        lopsided = xp.where(way.is_drift, site.zero + _LOPSIDED_DRIFT, _LOPSIDED) * abs(last.ahead)
        is_steeper = slope > back**2 * lopsided + least_steep
        behind = last._replace(
            goes_on=~sample.is_lower,
            looks=last.looks + 1,
            is_lower=sample.is_lower,
            is_suspect=sample.finite & is_steeper & (sample.rise > 0),
            multiple=xp.where(sample.is_lower, -back, last.multiple),
        )
        return xp.select(last.looks == 1, behind, ahead)

    def shift(last: View) -> Any:
        return xp.where(last.looks == 1, -back, FAR) * xp.where(last.looks == 2, whole, w)

    start = View(wanted & way.exists, zero, zero, zero, no, no, no, no, no, zero + FAR)
    view = site.sample_while(start, shift, read)
    return view, Line(*xp.select(view.is_whole, (whole, zero + 1), (w, back)), back * error)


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
    has_hill: Any  # f is higher at x − w than its slope there can explain: another basin.


def look_behind(site: Site, wanted: Any, line: Line, bend: Any, energy: Any) -> Edge:
    """Given that f is level ahead of x along the line.

    If it is level behind x too, it simply ignores that direction. Otherwise bisection finds where
    it begins to rise, and the looks retreat from there by doubling distances. A penalty sets in at
    a point, and grows like a power. An exponential slope only emerges from rounding.
    """
    xp, zero, (w, back, error) = site.xp, site.zero, line
    scale = xp.minimum(site.gained, site.value + energy)
    rounding = _CLEAR * (error + back**2 * bend + site.eps * scale)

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
        is_sudden = is_sudden | (sample.noise > least) | (steep < 2 * nearest)
        has_risen = slope > site.eps**_WELL_ABOVE * least
        is_over = retreats & (is_sudden | has_risen | (edge.place == 0))
        return Edge(
            ~is_over & (is_steep | ~is_first),
            edge.looks + 1,
            xp.maximum(place, 0),
            *(steep, level, least, slope),
            is_steep=edge.is_steep | (is_first & (slope > _POLYNOMIAL * least)),
            is_sudden=retreats & is_sudden,
            sets_in=retreats & has_risen & ~is_sudden,
            has_hill=edge.has_hill | (is_first & (sample.noise > abs(slope) + site.rounding)),
        )

    nearest = max(_NEAREST, _NEAREST_ULPS * site.eps)
    start = Edge(wanted, zero, zero, zero + nearest, zero + 1, zero, zero, *[site.no] * 4)
    return site.sample_while(start, lambda edge: (edge.place - 1) * back * w, read)
