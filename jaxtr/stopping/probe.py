"""Evidence that each entry of the gradient passes through zero at x, in any units.

A round of probes evaluates x + d and x − d, where d shifts each variable by a small share of its
size. Entry i is cleared if it changes sign across x, and is far smaller at x than on either side:

    g_i(x + d) · g_i(x − d) < 0    and    |g_i(x ± d)| ≥ MARGIN · |g_i(x)|.

A shift by the share δ thus shows that x is stationary for a problem within δ / MARGIN of the given
one. At a kink one side keeps the gradient that x has, and on a slope that only fades neither side
changes its sign, so neither passes.

Signs can cancel by chance, so an entry gets several rounds. In the later ones only the entries that
are still open move. An entry that has not responded may be shifted too little for its units, so its
shift grows until it does. If it has still not responded to a large shift, f ignores that variable.

An entry whose gradient moved against its shift may sit on a maximum. One last probe shifts those
entries alone, so that the others' curvature cannot hide theirs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.protocols import Iterate, Trial
from jaxtr.stopping import variables
from jaxtr.stopping.variables import Variables

MARGIN = 8  # Noise of the size of the gradient seldom reaches this on both sides.
_ALL_MOVE = 4  # Rounds in which the cleared entries move too, and lend the others their response.
_CHANCES = 5
SMALL_PROBES = 2 * _CHANCES  # Later shifts may be large.
_GROWTH = 16  # From round to round, so that four rounds span 1e-11 to √eps.
_MOST_ROUNDS = 15  # By then the shift of an entry that has not responded has grown by 1/eps².
_LARGE_SHIFT = 0.02  # Of a variable's size. Beyond, f is no longer near its quadratic model.

# What is known of an entry. The largest code tells how the whole series stands.
CLEARED, FLAT, SUSPECT, OPEN = range(4)  # An open entry counts the chances that it has used.
EXHAUSTED = OPEN + _CHANCES
RAN_OFF = EXHAUSTED + 1
# How an entry responded to a probe: not at all (0), or as follows, beside its size at x. A probe
# that was not finite counts as slight. The last is strong, and would show in f too.
_SLIGHTLY, _COMPARABLY, _STRONGLY, _MEASURABLY = 1, 2, 3, 4


class Series(NamedTuple):
    """The probes at one point."""

    number: Array  # Of the next probe; negative for the last one, of the suspects.
    standing: Vector  # Each entry's code.
    response: Vector  # To the round's first probe, with the sign of the change.


class Scales(NamedTuple):
    """What the probes measure by."""

    eps: tuple[float, ...]  # This and the next two have an entry for each block of variables.
    tightest: tuple[Array | float, ...]  # The least and the greatest δ / MARGIN.
    loosest: tuple[Array | float, ...]
    unmeasurable: Array  # A change in f that rounding would hide.
    value: Array  # The size of f, beside which a shift's effect may be far below rounding.


def start(x: Vector) -> Series:
    codes = jax.tree.map(lambda leaf: jnp.full_like(leaf, OPEN, jnp.int8), x)
    return Series(jnp.zeros((), jnp.int32), codes, codes)


def is_second(series: Series) -> Array:
    """Whether the next probe is the x − d of its round."""
    return (series.number > 0) & (series.number & 1 == 1)


def shift(series: Series, at: Iterate, past: Variables, scales: Scales, seed: Array) -> Vector:
    """The d of the next round."""
    is_last = series.number < 0
    rounds = jnp.where(is_last, _CHANCES - 1, series.number >> 1).astype(at.grad_norm.dtype)

    def entries(*arrays: Any) -> Array:
        size, reach, g, standing, noise, eps, tightest, loosest = arrays
        # Downhill in every other round, to notice an inflection; otherwise random, since a regular
        # pattern of signs can cancel in the gradient's response.
        downhill = (series.number & 2 == 0) & (g != 0) & ~is_last
        direction = jnp.where(downhill, jnp.copysign(noise, -g), noise)
        share = MARGIN * jnp.minimum(tightest * _GROWTH**rounds, loosest)
        share = jnp.minimum(share, max(_LARGE_SHIFT, eps**0.3))
        share *= eps ** (-0.2 * jnp.maximum(rounds + 1 - _CHANCES, 0))
        length = share * jnp.where(size > 0, size, eps**0.5 * reach)
        capped = jnp.minimum(length, max(4 * _LARGE_SHIFT, eps**0.3) * reach)
        length = jnp.where(_is_quiet(g, reach, standing, scales), capped, length)
        moves = jnp.where(is_last, standing == SUSPECT, (standing >= OPEN) | (rounds < _ALL_MOVE))
        return jnp.where(moves, direction * length, 0)

    sizes, noise = variables.sizes(past, at.x, scales.eps), vectors.noise(at.x, seed)
    arrays = (sizes, variables.reach(past), at.grad, series.standing, noise, *scales[:3])
    return tuple(map(entries, *arrays))


def _is_quiet(g: Array, reach: Array, standing: Array, scales: Scales) -> Array:
    """Whether an entry is zero, or too small to matter and unsteady, as rounding error is."""
    return (g == 0) | ((jnp.abs(g) * reach <= scales.unmeasurable) & (standing > OPEN))


def record(
    series: Series, trial: Trial, asked: Vector, past: Variables, scales: Scales
) -> tuple[Series, Array]:
    """The series after the probe at x + `asked`, and the largest code of its entries."""
    second, rounds = is_second(series), series.number >> 1

    def response(g: Array, y: Array, reach: Array) -> Array:
        size = jnp.abs(y)
        strong = jnp.where(size * reach > scales.unmeasurable, _MEASURABLY, _STRONGLY)
        grade = jnp.where(2 * size >= jnp.abs(g), _COMPARABLY, _SLIGHTLY)
        grade = jnp.where(size >= (MARGIN + 1) * jnp.abs(g), strong, grade)
        grade = jnp.where(y == 0, 0, jnp.where(y > 0, grade, -grade))
        return jnp.where(trial.finite, grade, _SLIGHTLY).astype(jnp.int8)

    def judged(*arrays: Array) -> Array:
        standing, first, now, g, s, d, reach, felt, faded, free, eps = arrays
        if trial.old.free is not None:  # Next to a bound only one side can be tried.
            now = jnp.where(2 * jnp.abs(s) < jnp.abs(d), -first, now)
        weaker, stronger = (f(jnp.abs(first), jnp.abs(now)) for f in (jnp.minimum, jnp.maximum))
        is_odd, measurable = first * now < 0, stronger == _MEASURABLY
        quiet, is_last = _is_quiet(g, reach, standing, scales), rounds + 1 >= _MOST_ROUNDS
        is_far = (jnp.abs(d) >= _LARGE_SHIFT * reach) | is_last

        # A shift whose effect on f is far below its rounding may grow as large as it needs to.
        invisible = jnp.abs(g * d) < eps**1.5 * scales.value
        in_time = (rounds < _CHANCES) | (standing < EXHAUSTED - 1) | invisible | quiet
        # Rounding error alone can change its sign, in a variable that f does not feel.
        crosses = is_odd & (weaker >= _STRONGLY) & in_time & (felt | measurable | is_far)
        crosses &= ~faded | (rounds < _CHANCES) | (weaker == _MEASURABLY)
        # f is level on one side and rises on the other, as at the edge of a penalty.
        crosses |= (g == 0) & (measurable | (is_last & (stronger > 0))) & ~faded
        answered = (jnp.abs(first) != _SLIGHTLY) & (jnp.abs(now) != _SLIGHTLY)
        ignored = quiet & is_far & jnp.where(g == 0, answered | faded, ~(is_odd | measurable))

        # A faint entry's response would underflow, so its silence earns it nothing.
        faint = (g != 0) & (jnp.abs(g) < jnp.finfo(g.dtype).tiny / eps)
        used = standing + ((standing > OPEN) | (stronger > 0) | faint).astype(standing.dtype)
        patient = invisible | (g == 0) | (quiet & ~(is_odd & felt))
        used = jnp.where(patient, jnp.minimum(used, EXHAUSTED - 1), used)
        used = jnp.where(ignored, jnp.where(faded, RAN_OFF, FLAT), used)
        against = jnp.where(d > 0, (now < 0) | (first > 0), (now > 0) | (first < 0))
        used = jnp.where(crosses, jnp.where(against, SUSPECT, CLEARED), used)
        used = jnp.where(free > 0, used, CLEARED)
        return jnp.where(second & (standing >= OPEN), used, standing).astype(standing.dtype)

    reach, g = variables.reach(past), trial.old.grad
    now = tuple(map(response, g, trial.y, reach))
    free = trial.old.free or (1,) * len(g)
    marks = (variables.felt(past), variables.faded(past))
    arrays = (g, trial.s, asked, reach, *marks, free, scales.eps)
    standing = tuple(map(judged, series.standing, series.response, now, *arrays))
    worst = vectors.max_abs(standing).astype(jnp.int32)
    worst = jnp.where(series.number < 0, CLEARED, worst)
    out_of_rounds = (worst >= OPEN) & (series.number + 1 >= 2 * _MOST_ROUNDS)
    worst = jnp.where(out_of_rounds, jnp.maximum(worst, EXHAUSTED), worst)
    return Series(jnp.where(worst == SUSPECT, -1, series.number + 1), standing, now), worst


def running_off(series: Series, past: Variables) -> Vector:
    """The variables whose effect has faded, and whose gradient the probes could not clear."""
    pairs = zip(variables.faded(past), series.standing, strict=True)
    return tuple(faded & (code >= OPEN) for faded, code in pairs)
