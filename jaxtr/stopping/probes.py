"""Evidence that each entry of the gradient passes through zero at x, in any units.

A round of probes evaluates x + d and x − d, where d shifts each variable by a small share of its
size. Entry i is cleared if it changes sign across x, and is far smaller at x than on either side:

    g_i(x + d) · g_i(x − d) < 0    and    |g_i(x ± d)| ≥ MARGIN · |g_i(x)|.

A shift by the share δ thus shows that x is stationary for a problem within δ / MARGIN of the given
one. At a kink one side keeps the gradient that x has, and on a slope that only fades neither side
changes its sign, so neither passes.

Signs can cancel by chance, so an entry gets several rounds. One that has not responded may be
shifted too little for its units, so after those its shift grows until it does. If f stays level
even for a large shift, the variable is set aside, for `runaway.py` to look at.

An entry whose gradient moved against its shift may sit on a maximum. One last probe shifts those
entries alone, so that the others' curvature cannot hide theirs.
"""

import functools
from typing import Any, NamedTuple

from jaxtr.algebra.namespaces import joined, parted
from jaxtr.stopping.choice import is_float64
from jaxtr.stopping.site import Sample, Site

_MARGIN = 8  # Noise of the size of the gradient seldom reaches this on both sides.
# The probes allow the gradient these multiples of the accuracy, since signs cancel in its response.
_TIGHTEST, _STRICT = 8, 32
_GROWTH = 16  # From round to round, so that four rounds span 1e-11 to √eps.
_ALL_MOVE = 4  # Rounds in which the cleared entries move too, and lend the others their response.
_MOST_ROUNDS = 15  # By then the shift of an entry that has not responded has grown by 1/eps².
LARGE_SHIFT = 0.02  # Of a variable's size. Beyond, f is no longer near its quadratic model.
_HIDDEN_ULPS = 16  # A change in f of fewer than these cannot be measured.
_NOISY_VALUES = 0.01  # Of the whole decrease. With more noise in f, the run may have fallen by it.
_NOISY_GRADIENT = 0.03  # Of the response, as the part that is alike on the two sides.
_JAGGED = 0.1  # Likewise for one entry. The rounding of x alone stays far below it.
_NOISE_ROUNDS = 3
_FTOL_SHARE = 1 / 30  # f is within ftol of the whole decrease if x is within √ftol of its travel.


class Probes(NamedTuple):
    goes_on: Any
    rounds: Any
    is_behind: Any  # The next probe is the x − d of its round.
    shift: Any  # The latest.
    ahead: Any  # The change in the gradient at x + d, and the noise in f there.
    noise_ahead: Any
    is_open: Any  # These five have a flag for each variable.
    has_responded: Any
    is_suspect: Any
    is_level: Any
    is_flat: Any  # Level on both sides.
    response: Any  # Σ_j |H_ij·x_j|, roughly: eps times this is the rounding error of g_i.
    jitter: Any  # The noise that was seen in each entry of g, and in f.
    noise: Any
    energy: Any  # Σ_ij |H_ij·x_i·x_j|: how much f would change if each variable doubled.
    passed: Any
    leads_down: Any  # x + `shift` is lower, and f curves down there.


def probe(site: Site, wanted: Any, is_stuck: Any, is_brief: Any) -> Probes:
    """If `is_brief`, one round is enough, which measures the energy."""
    xp, criteria, eps = site.xp, site.criteria, site.block_eps
    accuracy = joined(criteria.accuracies(xp.maximum))
    # A run that can get no further need only be within √eps of a stationary point. A paper's
    # method can get stuck well above rounding level, and so earns less benefit of the doubt.
    floor = joined(
        [e**0.5 if criteria.is_ours or is_float64(e) else 0.0 for e in criteria.block_eps]
    )
    loosest = xp.maximum(_STRICT * accuracy, site.number(is_stuck) * floor)
    large = joined([max(LARGE_SHIFT, e**0.3) for e in criteria.block_eps])

    # The first round's share. With several dtypes, the coarsest shift brings most of the response.
    widest = functools.reduce(xp.maximum, parted(_MARGIN * _TIGHTEST * accuracy))
    coarsest = xp.minimum(site.zero + widest, max(parted(large)))

    new_noise = xp.maximum(site.harmless_noise, _HIDDEN_ULPS * site.eps * site.gained)

    def share(rounds: Any) -> Any:
        small = _MARGIN * xp.minimum(_TIGHTEST * accuracy * _GROWTH**rounds, loosest)
        return xp.minimum(small, large) * eps ** (-0.2 * xp.maximum(rounds - _ALL_MOVE, 0))

    def unmeasurable(energy: Any) -> Any:
        # A constant in f must not make a variable look flat.
        return _HIDDEN_ULPS * site.eps * xp.minimum(site.peak_value, energy)

    def is_quiet(probes: Probes) -> Any:
        """Whether an entry is zero, or too small to matter and unsteady, as rounding error is."""
        is_tiny = abs(site.g) * site.reach <= unmeasurable(probes.energy)
        return (site.g == 0) | (is_tiny & probes.has_responded)

    def shift(probes: Probes) -> Any:
        # Downhill in every other round, to notice an inflection; otherwise random, since a regular
        # pattern of signs can cancel in the gradient's response.
        random = site.random(probes.rounds)
        direction = xp.where(probes.rounds.astype("int32") & 1 == 0, site.downhill(random), random)
        length = share(probes.rounds) * site.base
        if criteria.ftol is not None:
            enough = _MARGIN * _FTOL_SHARE * xp.sqrt(criteria.ftol) * site.distance
            length = xp.maximum(length, enough)
        length = xp.where(is_quiet(probes), xp.minimum(length, 4 * large * site.reach), length)
        moves = probes.is_open | (probes.rounds < _ALL_MOVE)
        # A variable without a gradient may sit on a jump in f. It waits for the large shifts.
        is_silent = (site.g == 0) & ~(probes.has_responded | site.has_moved)
        moves = moves & ~(is_silent & (probes.rounds > 0) & (probes.rounds <= _ALL_MOVE))
        moves = xp.where(probes.passed, probes.is_suspect, moves)
        ahead = site.inwards(xp.where(moves, direction * length, 0))
        return xp.where(probes.is_behind, -probes.shift, ahead)

    def read(probes: Probes, sample: Sample) -> Probes:
        is_small, noise = probes.rounds <= _ALL_MOVE, sample.noise
        # Still falling so far past a stationary point: a saddle, a maximum or an inflection.
        leads_down = sample.finite & (sample.curvature < -_MARGIN * abs(sample.slope))
        # A paper's method has no search in the model's units, so the suspects' probe must serve.
        is_telling = is_small | (probes.passed & (not criteria.is_ours))
        is_level = is_telling & (sample.rise <= site.rounding)
        leads_down = leads_down & (is_level | sample.is_lower)
        probes = probes._replace(shift=sample.asked, leads_down=leads_down)
        after_first = probes._replace(
            goes_on=~(leads_down | probes.passed),
            is_behind=~site.no,
            ahead=sample.y,
            noise_ahead=noise,
        )
        if not xp.is_traced and not probes.is_behind:
            return after_first
        return xp.select(probes.is_behind, read_round(probes, sample, noise), after_first)

    def read_round(probes: Probes, sample: Sample, noise: Any) -> Probes:
        ahead, behind, d, g = probes.ahead, sample.y, abs(sample.asked), abs(site.g)
        if criteria.box is not None:  # Next to a bound only one side can be tried.
            behind = xp.where(2 * abs(sample.s) < d, -ahead, behind)
        sizes = abs(ahead), abs(behind)
        weaker, stronger = (pick(*sizes) for pick in (xp.minimum, xp.maximum))
        is_first, is_late = probes.rounds == 0, probes.rounds >= _ALL_MOVE
        is_last, is_zero = probes.rounds >= _MOST_ROUNDS - 1, g == 0
        response = xp.where(is_first, weaker / coarsest, probes.response)
        alike, opposite = abs(ahead + behind), abs(ahead - behind)
        energy, even, odd = xp.sums(response * site.size, alike * d, opposite * d)
        noise, is_small = (
            xp.maximum(noise, probes.noise_ahead),
            ~is_first & (probes.rounds <= _ALL_MOVE),
        )
        is_jagged = is_small & (alike > _JAGGED * opposite)
        jitter = xp.maximum(probes.jitter, xp.where(is_jagged, alike, 0))
        most_noise = xp.maximum(probes.noise, xp.where(is_small, noise, 0))
        is_noisy = (noise > site.rounding) & (noise > _NOISY_VALUES * site.gained)
        is_noisy = is_noisy & (even > _NOISY_GRADIENT * odd)

        # Noise can pass one round by chance, so then the first rounds only measure it.
        is_noisy = is_noisy | ((noise + most_noise > 0) & (probes.rounds < _NOISE_ROUNDS))

        is_odd = ((ahead > 0) & (behind < 0)) | ((ahead < 0) & (behind > 0))
        least = unmeasurable(energy)
        is_measurable = stronger * site.reach > least
        is_far = (d >= LARGE_SHIFT * site.reach) | is_last
        # A shift whose effect on f is far below its rounding may grow as large as it needs to. But
        # a constant in f must not excuse a less accurate x, while steps can still do better.
        value = xp.minimum(site.value, energy + site.gained)
        value = xp.where(is_stuck, site.value, value) if criteria.is_ours else value
        quiet = is_quiet(probes)
        may_grow = quiet | (g * d < eps**1.5 * value) | ~probes.has_responded
        may_grow = may_grow | ((most_noise > 0) & (g <= _MARGIN * jitter))  # It is all noise.
        # Rounding error alone can change its sign, in a variable that f ignores.
        crosses = is_odd & (weaker >= (_MARGIN + 1) * g) & (site.has_moved | is_measurable | is_far)
        # Where f has become noisy, a gradient of exactly zero is what cancellation has left of one.
        is_lost = site.has_run_out & is_zero & (most_noise > new_noise)
        crosses = crosses & ~(is_noisy | is_lost)

        is_alone = is_late & sample.finite
        is_flat = quiet & is_far & ~is_measurable & (is_zero | ~is_odd)
        # f is level on one side and rises on the other, as at the edge of a penalty.
        is_edge = is_zero & is_measurable & (weaker * site.reach <= least)
        is_level = probes.is_open & is_alone & ~crosses & (is_flat | is_edge)
        is_open = probes.is_open & ~(crosses | is_level)
        keeps_its_sign = is_far & is_odd & (weaker < g)
        fails = is_open & is_late & (~may_grow | keeps_its_sign | is_lost)
        is_against = (behind > 0) != (sample.asked > 0)
        is_suspect = probes.is_suspect | (probes.is_open & crosses & is_against)
        still_open, failures, suspects = xp.sums(*map(site.number, (is_open, fails, is_suspect)))
        is_over = (still_open + suspects == 0) | (failures > 0) | is_last
        return probes._replace(
            goes_on=~(is_over | probes.leads_down | is_brief),
            rounds=probes.rounds + 1,
            is_behind=site.no,
            is_open=is_open,
            has_responded=probes.has_responded | (stronger > 0) | ~sample.finite,
            is_suspect=is_suspect,
            is_level=probes.is_level | is_level,
            is_flat=probes.is_flat | (is_level & is_flat),
            response=response,
            jitter=jitter,
            noise=most_noise,
            energy=energy,
            passed=(still_open == 0) & ~is_brief,
        )

    zero, zeros, no, nowhere = site.zero, xp.zeros_like(site.x), site.no, site.nowhere
    flags = (site.is_free, nowhere, nowhere, nowhere, nowhere)
    start = Probes(wanted, zero, no, zeros, zeros, zero, *flags, zeros, zeros, zero, zero, no, no)
    return site.sample_while(start, shift, read)
