"""Evidence that a gradient is as good as zero, in any units.

A gradient entry counts as zero when it is small beside the change that a tiny relative shift of x
makes in it. The shifts grow, rung by rung, until every entry is cleared or one has had its chances.
At x = 0 "relative" means nothing, and the shift must first find the scale of the gradient's own
rounding. So an entry keeps its chances until it responds at all, and its last one for as long as
the shift is far too small to show in f.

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

_CHANCES = 6
_LAST_RUNG = 18
_CLEARED, _SUSPECT = -1, -2


class Ladder(NamedTuple):
    rung: Array  # Negative for the last probe, of the suspects.
    spent: Vector  # For each entry: the chances that it has used, _CLEARED or _SUSPECT.


def start(x: Vector) -> Ladder:
    spent = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, jnp.int8), x)
    return Ladder(jnp.zeros((), jnp.int32), spent)


def shift(
    ladder: Ladder, at: Iterate, sizes: Vector, eps: tuple[float, ...], seed: Array
) -> Vector:
    """The next displacement to evaluate."""
    rung = ladder.rung.astype(at.grad_norm.dtype)
    # An entry that has always been zero has no size of its own.
    typical = vectors.max_abs(sizes)
    typical = jnp.where(typical > 0, typical, 1)

    def entries(size: Array, g: Array, spent: Array, noise: Array, eps: float) -> Array:
        # Downhill on every other rung, to notice an inflection; otherwise random, since a regular
        # pattern of signs can cancel in the gradient's response.
        downhill = (ladder.rung % 2 == 0) & (g != 0)
        direction = jnp.where(downhill, -jnp.sign(g) * jnp.abs(noise), noise)
        first, growth = eps**0.6, eps**-0.075
        capped = first * growth ** jnp.minimum(jnp.abs(rung), 4)
        relative = jnp.where(spent < 0, capped, capped * eps ** (-0.15 * jnp.maximum(rung - 5, 0)))
        relative = jnp.where((rung < 0) & (spent != _SUSPECT), 0, relative)
        return direction * relative * jnp.where(size > 0, size, eps**0.5 * typical)

    return jax.tree.map(entries, sizes, at.grad, ladder.spent, vectors.noise(at.x, seed), eps)


def climb(
    ladder: Ladder, trial: Trial, eps: tuple[float, ...], strict: Array
) -> tuple[Ladder, Array, Array]:
    """Record a probe. Returns the ladder, whether all entries are clear, and whether it is over.

    `strict` asks as much of float32 as of float64. It is for a first attempt, and for methods that
    can get stuck well above rounding level.
    """

    def entries(spent: Array, g: Array, s: Array, y: Array, eps: float) -> Array:
        invisible = jnp.abs(g * s) < eps**1.5 * jnp.abs(trial.old.value)
        in_time = (ladder.rung < _CHANCES) | (spent < _CHANCES - 1) | invisible
        small = jnp.abs(g) <= jnp.where(
            strict, 1e-3 if 1e-9 < eps < 1e-6 else eps**0.2, eps**0.2
        ) * jnp.abs(y)
        clear = (g == 0) | (trial.finite & in_time & small)
        verdict = jnp.where(jnp.sign(s) * y < 0, _SUSPECT, _CLEARED).astype(spent.dtype)
        # A faint entry's response would underflow, so its silence earns it nothing.
        faint = jnp.abs(g) < jnp.finfo(g.dtype).tiny / eps
        used = spent + ((spent > 0) | (y != 0) | faint)
        used = jnp.where(invisible, jnp.minimum(used, _CHANCES - 1), used)
        return jnp.where(clear | (spent < 0), verdict, used)

    spent = jax.tree.map(entries, ladder.spent, trial.old.grad, trial.s, trial.y, eps)
    clear = ~vectors.any_of([leaf >= 0 for leaf in spent])
    suspects = vectors.any_of([leaf == _SUSPECT for leaf in spent]) & (ladder.rung >= 0)
    exhausted = vectors.any_of([leaf >= _CHANCES for leaf in spent]) | (ladder.rung >= _LAST_RUNG)
    rung = jnp.where(clear, -4, ladder.rung + 1)
    return Ladder(rung, spent), clear, jnp.where(clear, ~suspects, exhausted)
