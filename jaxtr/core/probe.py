"""Evidence that a gradient is as good as zero, in any units.

A gradient entry counts as zero when it is small beside the change that a tiny relative shift of x
makes in it. The shifts grow, rung by rung, until every entry is cleared or one has had its chances.
An entry that has not responded at all keeps its chances: at x = 0, where "relative" means nothing,
the shift thus finds the scale of the gradient's own rounding.

With precision eps, shifts run from eps^0.6 to eps^0.3 and an entry must change by eps^−0.2 times
its size. So x is stationary for a problem within √eps of the given one, entry by entry. The jump
of the gradient at a kink is only about the size of the entry, and does not pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import vectors
from jaxtr.core.protocols import Iterate, Trial
from jaxtr.core.vectors import Vector

_CHANCES = 6
_LAST_RUNG = 24
_CLEARED = -1


class Ladder(NamedTuple):
    rung: Array
    spent: Vector  # For each entry: the chances that it has used, or _CLEARED.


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
        capped = first * growth ** jnp.minimum(rung, 4)
        relative = jnp.where(spent == _CLEARED, capped, capped * 16 ** jnp.maximum(rung - 5, 0))
        return direction * relative * jnp.where(size > 0, size, eps**0.5 * typical)

    return jax.tree.map(entries, sizes, at.grad, ladder.spent, vectors.noise(at.x, seed), eps)


def climb(ladder: Ladder, trial: Trial, eps: tuple[float, ...]) -> tuple[Ladder, Array, Array]:
    """Record a probe. Returns the ladder, whether it has passed, and whether it has failed."""

    def entries(spent: Array, g: Array, change: Array, eps: float) -> Array:
        clear = (g == 0) | (trial.finite & (jnp.abs(g) <= eps**0.2 * jnp.abs(change)))
        responded = (spent > 0) | (change != 0)
        return jnp.where(clear | (spent == _CLEARED), _CLEARED, spent + responded)

    spent = jax.tree.map(entries, ladder.spent, trial.old.grad, trial.y, eps)
    passed = ~vectors.any_of([leaf != _CLEARED for leaf in spent])
    exhausted = vectors.any_of([leaf >= _CHANCES for leaf in spent]) | (ladder.rung >= _LAST_RUNG)
    climbed = Ladder(ladder.rung + 1, spent)
    ladder = vectors.select(passed | exhausted, start(trial.old.x), climbed)
    return ladder, passed, exhausted & ~passed
