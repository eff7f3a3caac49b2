"""Evidence that a gradient is as good as zero, in any units.

A gradient entry counts as zero when it is small beside the change that a tiny relative shift of x
makes in it. The shifts grow, probe by probe, until every entry is cleared or one has used up its
chances. At x = 0 "relative" means nothing, and the shift must first find the scale of the
gradient's own rounding. So an entry keeps its chances until it responds at all, and its last one
for as long as the shift is far too small to show in f.

With precision eps, shifts run from eps^0.6 to eps^0.3 and an entry must change by eps^−0.2 times
its size. So x is stationary for a problem within √eps of the given one, entry by entry. The jump
of the gradient at a kink is only about the size of the entry, and does not pass.

An entry whose gradient moved against its shift may sit on a maximum. One last probe shifts those
entries alone, so that the others' curvature cannot hide theirs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.protocols import Iterate, Trial

_GROWING = 4  # Probes over which the shift grows from eps^0.6 to eps^0.3.
_CHANCES = _GROWING + 2  # The largest shift is tried both downhill and at random.
_MOST_PROBES = 18  # By then the shift of an entry that has not responded has grown by 1/eps².
_CLEARED, _SUSPECT = -2, -1


class Series(NamedTuple):
    """The probes at one point."""

    number: Array  # Of the next probe; negative for the last one, of the suspects.
    spent: Vector  # For each entry: the chances that it has used, _CLEARED or _SUSPECT.


def start(x: Vector) -> Series:
    spent = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, jnp.int8), x)
    return Series(jnp.zeros((), jnp.int32), spent)


def shift(
    series: Series, at: Iterate, sizes: Vector, eps: tuple[float, ...], seed: Array
) -> Vector:
    """The next displacement to evaluate."""
    number = series.number.astype(at.grad_norm.dtype)
    # An entry that has always been zero has no size of its own.
    typical = vectors.max_abs(sizes)
    typical = jnp.where(typical > 0, typical, 1)

    def entries(size: Array, g: Array, spent: Array, noise: Array, eps: float) -> Array:
        # Downhill on every other probe, to notice an inflection; otherwise random, since a regular
        # pattern of signs can cancel in the gradient's response.
        downhill = (series.number & 1 == 0) & (g != 0)
        direction = jnp.where(downhill, jnp.copysign(noise, -g), noise)
        usual = eps ** (0.6 - 0.3 / _GROWING * jnp.minimum(jnp.abs(number), _GROWING))
        silent = usual * eps ** (-0.15 * jnp.maximum(number + 1 - _CHANCES, 0))
        relative = jnp.where(spent < 0, usual, silent)
        relative = jnp.where((number < 0) & (spent != _SUSPECT), 0, relative)
        return direction * relative * jnp.where(size > 0, size, eps**0.5 * typical)

    return jax.tree.map(entries, sizes, at.grad, series.spent, vectors.noise(at.x, seed), eps)


def record(
    series: Series, trial: Trial, eps: tuple[float, ...], strict: Array
) -> tuple[Series, Array, Array]:
    """The series after a probe, whether all entries are clear, and whether it is over.

    `strict` asks as much of float32 as of float64. It is for a first attempt, and for methods that
    can get stuck well above rounding level.
    """

    def entries(spent: Array, g: Array, s: Array, y: Array, eps: float) -> Array:
        invisible = jnp.abs(g * s) < eps**1.5 * jnp.abs(trial.old.value).astype(g.dtype)
        in_time = (series.number < _CHANCES) | (spent < _CHANCES - 1) | invisible
        share = jnp.where(strict & (1e-9 < eps < 1e-6), 1e-3, eps**0.2)
        clear = (g == 0) | (trial.finite & in_time & (jnp.abs(g) <= share * jnp.abs(y)))
        verdict = jnp.where(jnp.sign(s) * y < 0, _SUSPECT, _CLEARED).astype(spent.dtype)
        # A faint entry's response would underflow, so its silence earns it nothing.
        faint = jnp.abs(g) < jnp.finfo(g.dtype).tiny / eps
        used = spent + ((spent > 0) | (y != 0) | faint).astype(spent.dtype)
        used = jnp.where(invisible, jnp.minimum(used, _CHANCES - 1), used)
        return jnp.where(clear | (spent < 0), verdict, used)

    spent = jax.tree.map(entries, series.spent, trial.old.grad, trial.s, trial.y, eps)
    worst = vectors.max_abs([leaf - _CLEARED for leaf in spent]) + _CLEARED
    clear, suspects = worst < 0, (worst == _SUSPECT) & (series.number >= 0)
    exhausted = (worst >= _CHANCES) | (series.number >= _MOST_PROBES)
    number = jnp.where(clear, -_GROWING, series.number + 1)
    return Series(number, spent), clear, jnp.where(clear, ~suspects, exhausted)
