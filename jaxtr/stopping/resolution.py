"""Signs that the dtype no longer resolves f at x, where probes could pass on rounding alone."""

from typing import Any

from jaxtr.core.state import State
from jaxtr.stopping.probes import Probes
from jaxtr.stopping.site import Site

_OUTGROWN = 1e3  # Times the size of x₀. A run on its way to a minimum seldom grows so much.
_DIGITS_LEFT = 0.55  # Of the dtype's, which the work of g along the way must keep: just over half.
_ULPS = 30  # Of the whole decrease. Less noise is the rounding of terms that the start had too.
_BLAMED = 0.9  # Of all the noise, as the share of a variable that is named.
_FLOOR = 1000  # Times what one ulp of each variable adds to f at a minimiser.
_UNMOVED = 1e-3  # Of a variable's size.
_STEEP = 0.1  # Of f, as the change that the slopes at x would still bring over its size.


def check(site: Site, state: State, probes: Probes) -> tuple[Any, Any]:
    """Whether f has become too steep to resolve, and whether its terms cancel."""
    xp, eps = site.xp, site.eps
    effect = probes.response * site.magnitude  # Zero in the variable's place would show in f.
    matters = (site.value < effect) & (site.value > eps * effect)  # An exact fit needs no doubting.
    shrunk, vanished = (matters & (site.magnitude < eps**k * site.extent) for k in (0.5, 1))
    unmoved = (site.distance + site.extent - site.magnitude < _UNMOVED * site.extent) & (
        site.g != 0
    )
    size, first_size, pull, shrinks, stays, travelled = xp.sums(
        site.magnitude,
        abs(site.x - site.travel),
        abs(site.g * site.x),
        site.number(shrunk),
        site.number(vanished | unmoved),
        probes.response * site.distance,
    )
    has_gained = site.gained > site.rounding
    # The gradient's rounding error, over the way that the run came, outweighs the whole decrease.
    is_singular = (
        has_gained & (eps * probes.energy > site.gained) & (travelled > _STEEP * probes.energy)
    )
    has_outgrown = (first_size > 0) & (size > _OUTGROWN * first_size)
    is_blurred = has_gained & has_outgrown & (eps ** (2 / 3) * probes.energy > site.gained)
    # The model missed a way down, and since then f is no more than the rounding of x can bring.
    is_rounding = (state.check.review.moves > 0) & (site.value < _FLOOR * eps**2 * probes.energy)
    is_blurred = is_blurred | (has_outgrown & is_rounding)
    # One variable had to shrink by half of its digits, while another was too weak to move at all.
    is_swamped = (shrinks > 0) & (stays > 0) & (pull < _STEEP * site.value)
    return is_singular, is_blurred | is_swamped


def has_fallen_into_noise(site: Site, state: State, probes: Probes) -> tuple[Any, Any]:
    """Whether f and g have both lost their digits along the way, and the variables to blame."""
    xp, blur = site.xp, probes.jitter * site.distance
    is_silent = probes.is_level | (probes.is_open & (site.g == 0))
    is_lost = is_silent & site.has_run_out & (probes.noise > site.harmless_noise)
    total, lost = xp.sums(blur, site.number(is_lost))
    # A constraint that only touches the minimum makes the gradient jagged without any noise.
    least = 0 if state.check.rounds is None else _ULPS * site.eps * site.gained
    is_blurred = (probes.noise > least) & (
        total > site.eps**_DIGITS_LEFT * (site.value + site.gained)
    )
    has_fallen = (is_blurred | (lost > 0)) & (site.gained > 0)
    return has_fallen, site.has_run_out & (is_lost | (blur > _BLAMED * total))
