"""A search, by differences of gradients, for a direction along which f does not curve up.

Conjugate residuals multiply a vector w by polynomials in the Hessian that shrink its part along
positive curvature, and cannot shrink any other. So w either vanishes, or tends to a direction whose
curvature is negative or zero. There are two searches:

1. From a random w, in the model's units. If that vanishes, x is a strict minimiser.
2. From the way that the run has come, in the sizes of the variables. What is left of it is the part
   that f hardly resists. It also finds a saddle that poor units made look level to the first.
"""

from typing import Any, NamedTuple

from jaxtr.stopping.site import Sample, Site

_MOST_DIFFERENCES = 30  # As many products as `Steihaug` spends on the exact Hessian.
# Once all of w is this share of what a typical direction began with, there is about this chance
# that one was missed.
_MISSED = 0.01
_JOLT = 0.03  # Of each size, at random, so that the second search meets every direction too.


class Search(NamedTuple):
    goes_on: Any
    is_second: Any
    differences: Any
    w: Any
    image: Any  # Of the direction of conjugate residuals, under the Hessian.
    square: Any  # Of w's length, in the search's units.
    scale: Any  # By which the Hessian is divided, so that nothing overflows.
    stiffest: Any  # The largest curvature met.
    has_vanished: Any
    is_in_doubt: Any  # The first search could not tell, and the exact Hessian should.
    descent: Any  # If not zero, x + `descent`·w lies a little way down negative curvature.

    @property
    def is_finished(self) -> Any:
        return self.differences < _MOST_DIFFERENCES


def search(site: Site, first: Any, second: Any, units: Any, is_level: Any) -> Search:
    """Make the first search if `first`, and the second if that is not enough or `second` alone.

    `units` is None for a method that makes no first search. `is_level` is from the probes.
    """
    xp, n, zero = site.xp, site.count, site.zero
    by_size = by_model = xp.where(site.extent > 0, site.extent, site.reach)
    if units is not None:  # They get the magnitude of x, so that their squares stay within range.
        (ratio,) = xp.sums(xp.quotient(by_size, units))
        by_model = xp.where(units > 0, units * (ratio / n), by_size)
    is_open = site.is_free & ~is_level
    random = xp.where(is_open, site.random(site.zero), 0)
    travel = site.travel + _JOLT * by_size * random
    travel = xp.where(is_open & ~site.blocks(travel), travel, 0)
    sizes = site.magnitude + site.eps**0.25 * site.extent
    model_size, own_size, model_square, own_square = xp.sums(
        (sizes / by_model) ** 2, (sizes / by_size) ** 2, random**2, (travel / by_size) ** 2
    )
    # A few √eps of one variable, unless rounding would spoil a shift that is spread over all.
    share = min(max(8 * (site.eps / n) ** 0.5, 1000 * site.eps), 0.02)

    def multiple(last: Search) -> Any:
        size = xp.where(last.is_second, xp.where(own_size > 0, own_size, 1), model_size)
        return share * xp.sqrt(xp.quotient(size, last.square))

    def read(last: Search, sample: Sample) -> Search:
        u = by_size if units is None else xp.where(last.is_second, by_size, by_model)
        v, product = last.w / u, u * sample.y / multiple(last)
        scale = xp.where(last.scale > 0, last.scale, xp.sums(abs(product))[0])
        product = xp.quotient(product, scale)
        bend, overlap, old_square = xp.sums(v * product, product * last.image, last.image**2)
        curvature = xp.quotient(bend, last.square)
        stiffest = xp.maximum(last.stiffest, curvature)
        # Twice the rounding error of a curvature that is found by a difference.
        negligible, is_sound = site.eps**0.5 / 4 * stiffest, sample.finite & ~sample.is_clipped
        curves_up, curves_down = xp.once(
            (sample.finite & (curvature > negligible), is_sound & (curvature < -negligible))
        )

        # Inner products in place of the usual recurrences keep inexact differences from growing w.
        image = xp.where(curves_up, product - xp.quotient(overlap, old_square) * last.image, 0)
        along, image_square = xp.sums(v * image, image * image)
        v = v - xp.quotient(along, image_square) * image
        square, fourth = xp.sums(v * v, (v * v) ** 2)
        has_vanished = xp.where(last.is_second, xp.sqrt(fourth), square) <= _MISSED**2
        most = xp.where(last.is_second, zero + _MOST_DIFFERENCES, min(2 * n + 1, _MOST_DIFFERENCES))
        goes_on = curves_up & ~has_vanished & (last.differences + 1 < most)
        goes_on = goes_on & (last.is_second | is_sound)
        # A step that is short but well clear of rounding, against the gradient.
        descent = xp.where(sample.slope > 0, -multiple(last), multiple(last)) * site.eps**-0.25
        is_in_doubt = ~is_sound | (site.criteria.has_rough_units & ~(goes_on | has_vanished))
        found = Search(
            *(goes_on, last.is_second, last.differences + 1, u * v, image, square, scale, stiffest),
            has_vanished,
            is_in_doubt=last.is_in_doubt | (is_in_doubt & ~last.is_second),
            descent=xp.where(curves_down, descent, 0),
        )
        if units is None:
            return found
        turns = ~(goes_on | last.is_second | has_vanished | curves_down) & (own_square > 0)
        following = second_start._replace(goes_on=~site.no, is_in_doubt=found.is_in_doubt)
        return xp.select(xp.once(turns), following, found)

    is_short = own_square <= _MISSED**2
    blank = (xp.zeros_like(travel), own_square, zero, zero, is_short, site.no, zero)
    second_start = start = Search(second & ~is_short, ~site.no, zero, travel, *blank)
    if units is not None:
        # At the origin nothing has the units of x.
        start = start._replace(is_in_doubt=first & (model_size == 0))
        first_start = start._replace(
            goes_on=~site.no, is_second=site.no, w=by_model * random, square=model_square
        )
        start = xp.select(first & (model_size > 0) & (model_square > 0), first_start, start)
    return site.sample_while(start, lambda last: multiple(last) * last.w, read)
