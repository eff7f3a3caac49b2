"""A search, by differences of gradients, for a direction along which f does not curve up.

Conjugate residuals multiply a vector w by polynomials in the Hessian that shrink its part along
positive curvature, and cannot shrink any other. So w either vanishes, or tends to a direction whose
curvature is negative or zero. There are two searches:

1. From a random w, in the model's units. If that vanishes, x is a strict minimiser.
2. From the way that the run has come, in the sizes of the variables. What is left of it is the part
   that f does not resist. The shifts grow as it emerges, until they look far ahead of x.
"""

from typing import Any, NamedTuple

from jaxtr.stopping.site import FAR, Sample, Site

_MOST_DIFFERENCES = 30  # As many products as `Steihaug` spends on the exact Hessian.
# Once all of w is this share of what a typical direction began with, there is about this chance
# that one was missed.
_MISSED = 0.01
_JOLT = 0.03  # Of each size, at random, so that the second search meets every direction too.
_BOOST = 100  # By which a shift grows when rounding is about to hide its curvature,
_CLEAR = 30  # which is when that is below so many times the rounding error.


class Search(NamedTuple):
    goes_on: Any
    is_second: Any
    differences: Any
    w: Any
    image: Any  # Of the direction of conjugate residuals, under the Hessian.
    scale: Any  # By which the Hessian is divided, so that nothing overflows.
    stiffest: Any  # The largest curvature met.
    boost: Any
    reach: Any  # The shift is this multiple of w.
    is_convex: Any  # The first search has found only positive curvature.
    is_in_doubt: Any  # It could not measure.
    is_negative: Any  # With either of these, x + `reach`·w is a better place to go on from.
    is_lower: Any
    is_level: Any  # f does not rise at x + `reach`·w.
    slope: Any  # Along w, as it would be at x + w.


def search(site: Site, first: Any, second: Any, units: Any, errors: Any, is_level: Any) -> Search:
    """Make the first search if `first`, and the second if `second` and it can show anything.

    `units` is None for a method that makes no first search. The probes have found the `errors` of
    the gradient, and the variables along which f `is_level`.
    """
    xp, n, zero = site.xp, site.count, site.zero
    most = min(2 * n + 1, _MOST_DIFFERENCES)
    sizes = abs(site.x) + site.eps**0.25 * site.extent
    by_size = xp.where(site.extent > 0, site.extent, site.reach)
    by_model = by_size if units is None else units
    # The model's units get the magnitude of x, so that their squares stay within range.
    (ratio,) = xp.sums(xp.where(by_model > 0, by_size / by_model, 0))
    by_model = xp.where(by_model > 0, by_model * (ratio / n), by_size)
    random = xp.where(site.is_free & ~is_level, site.random(), 0)
    # Variables along which f is level need no search to be told from the others.
    level_travel = xp.where(is_level & site.has_moved, site.travel, 0)
    has_level = xp.sums(abs(level_travel))[0] > 0
    travel = xp.where(has_level, level_travel, site.travel + _JOLT * by_size * random)
    travel = xp.where(site.blocks(travel) | ~site.is_free, 0, travel)
    starts = by_model * random, travel
    model_size, own_size, model_start, own_start, whole_error = xp.sums(
        (sizes / by_model) ** 2,
        (sizes / by_size) ** 2,
        random**2,
        (travel / by_size) ** 2,
        errors * site.size,
    )
    # A few √eps of one variable, unless rounding would spoil a shift that is spread over all.
    share = min(max(8 * (site.eps / n) ** 0.5, 1000 * site.eps), 0.02)
    lengths = share * xp.sqrt(model_size), share * xp.sqrt(xp.where(own_size > 0, own_size, 1))

    def reach(is_second: Any, boost: Any, square: Any) -> Any:
        small = xp.quotient(xp.where(is_second, lengths[1], lengths[0]), xp.sqrt(square))
        return xp.where(is_second, xp.minimum(boost * small, FAR), small)

    def begun(is_second: Any) -> Search:
        square = xp.where(is_second, own_start, model_start)
        w, multiple = xp.where(is_second, starts[1], starts[0]), reach(is_second, zero + 1, square)
        blank = (xp.zeros_like(w), zero, zero, zero + 1, multiple, *[site.no] * 5, zero)
        return Search(~site.no, is_second, zero, w, *blank)

    def read(last: Search, sample: Sample) -> Search:
        u = by_size if units is None else xp.where(last.is_second, by_size, by_model)
        v, pull = last.w / u, u * sample.y
        square, size, rounding = xp.sums(v * v, abs(pull), abs(last.w) * errors)
        scale = xp.where(last.scale > 0, last.scale, size / last.reach)
        bend = xp.quotient(sample.curvature / last.reach / last.reach, scale)
        curvature = xp.quotient(bend, square)
        stiffest = xp.maximum(last.stiffest, curvature)
        # Twice the rounding error of a curvature that is found by a difference.
        negligible = site.eps**0.5 / 4 * stiffest
        is_negative = (curvature < -negligible) & (last.boost == 1) & ~sample.is_clipped

        rounding = rounding + site.eps**0.5 * whole_error  # Rounding leaves a little of all in w.
        slope, is_far = sample.curvature / last.reach, last.is_second & (last.reach >= FAR)
        is_faint = last.is_second & ~is_far & (slope <= _CLEAR * rounding)
        is_level = is_far & (slope <= rounding) & (sample.rise <= site.rounding + rounding)
        is_lower = (is_far & sample.is_lower(site)) | (is_level & sample.is_clipped & sample.finite)
        leads_down = is_negative | is_lower
        is_weak = ~last.is_second & (curvature <= negligible)
        steps = sample.finite & ~(leads_down | is_faint | is_level | is_weak) & (bend > 0)
        steps, is_faint = xp.once((steps, is_faint))

        # Inner products in place of the usual recurrences, so that inexact differences cannot
        # make w grow.
        product = xp.quotient(pull / last.reach, scale)
        overlap, old_square = xp.sums(product * last.image, last.image * last.image)
        image = xp.where(steps, product - xp.quotient(overlap, old_square) * last.image, 0)
        along, image_square = xp.sums(v * image, image * image)
        v = v - xp.quotient(along, image_square) * image
        square, fourth = xp.sums(v * v, (v * v) ** 2)
        has_vanished = xp.where(last.is_second, xp.sqrt(fourth), square) <= _MISSED**2
        boost = xp.where(is_faint, _BOOST * last.boost, last.boost)
        differences = last.differences + xp.where(is_faint, 0.5, zero + 1)
        allowed = xp.where(last.is_second, zero + _MOST_DIFFERENCES, most)
        goes_on = (steps | (is_faint & ~leads_down)) & ~has_vanished & (differences < allowed)
        goes_on = goes_on & sample.finite & (last.is_second | ~sample.is_clipped)

        # From a saddle, a step that is short but well clear of rounding, against the gradient.
        away = xp.where(sample.slope > 0, -last.reach, last.reach) * site.eps**-0.25
        found = Search(
            goes_on,
            last.is_second,
            differences,
            xp.where(steps, u * v, last.w),
            image,
            scale,
            stiffest,
            boost,
            xp.first(
                (is_negative, away),
                (goes_on, reach(last.is_second, boost, square)),
                otherwise=last.reach,
            ),
            is_convex=last.is_convex | (~last.is_second & has_vanished),
            is_in_doubt=last.is_in_doubt | ~(last.is_second | (sample.finite & ~sample.is_clipped)),
            is_negative=is_negative & sample.finite,
            is_lower=is_lower,
            is_level=is_level & sample.finite & ~leads_down,
            slope=abs(slope) / last.reach,
        )
        if units is None:
            return found
        # The second search also looks again for a saddle, which poor units can make look level.
        is_needed = (second & has_level) | ~found.is_convex
        turns = ~(goes_on | last.is_second | found.is_negative) & is_needed & (own_start > 0)
        following = second_start._replace(is_convex=found.is_convex, is_in_doubt=found.is_in_doubt)
        return xp.select(xp.once(turns), following, found)

    second_start = start = begun(~site.no)._replace(goes_on=second & (own_start > _MISSED**2))
    if units is not None:
        second_start = second_start._replace(goes_on=~site.no)
        # At the origin nothing has the units of x, and the exact Hessian must decide.
        can_begin = first & (model_size > 0) & (model_start > 0)
        start = start._replace(is_convex=model_start == 0, is_in_doubt=first & (model_size == 0))
        start = xp.select(can_begin, begun(site.no), start)
    return site.sample_while(start, lambda last: last.reach * last.w, read)
