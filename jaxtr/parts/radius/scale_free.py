"""The radius rule of jaxtr's own methods."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Scalar, where
from jaxtr.core.part import part
from jaxtr.core.protocols import Quadratic, Trial
from jaxtr.core.ranges import check_range
from jaxtr.parts.radius.ratio_bands import tried_length


class StreakState(NamedTuple):
    streak: Array  # Rejections in a row if negative; steps in a row held back in vain if positive.


@part
class ScaleFree:
    """A radius that owes nothing to the units of f or x, and soon forgets a bad first guess.

    It starts at `first` if that is given, else at `initial`·‖x_0‖. A rejection shrinks it towards
    the minimum of the parabola through the trial. A step that gains most of what was predicted
    raises it to `grow`·‖d‖. Runs of either kind speed up: an error of 10^k costs about √k trials.
    """

    initial: Scalar = 5.0
    grow: Scalar = 2.5
    good: Scalar = 0.7
    poor: Scalar = 0.1
    shrink: Scalar = 0.8
    first: Scalar | None = None

    def validate(self) -> None:
        check_range(self, "(0, inf)", "initial", *["first"] * (self.first is not None))
        check_range(self, "(1, inf)", "grow")
        check_range(self, "(0, 1)", "good", "shrink")
        check_range(self, "[-inf, 1)", "poor")

    def init(self, quadratic: Quadratic) -> tuple[Array, StreakState]:
        x = quadratic.at.x
        size = vectors.norm(x if quadratic.units is None else vectors.over(x, quadratic.units))
        radius = where(size > 0, self.initial * size, _length_at_origin(quadratic))
        radius = radius if self.first is None else jnp.asarray(self.first, radius.dtype)
        return radius, StreakState(jnp.zeros_like(radius))

    def update(
        self, state: StreakState, radius: Array, trial: Trial, quadratic: Quadratic
    ) -> tuple[Array, StreakState]:
        length, limits = tried_length(trial, radius), jnp.finfo(radius.dtype)
        quality = vectors.quotient(trial.decrease, trial.predicted)
        held_back = (length >= 0.75 * radius) & (quality > 0.99)
        gains = where(held_back, jnp.maximum(state.streak, 0) + 1, 0)
        losses = jnp.minimum(state.streak, 0) - 1

        grown = jnp.maximum(radius, self.grow * jnp.exp2(jnp.maximum(gains - 1, 0)) * length)
        accepted = where(quality >= self.good, grown, radius)
        accepted = where(quality < self.poor, self.shrink * length, accepted)

        parabola = vectors.quotient(trial.slope, 2 * (trial.slope + trial.decrease))
        least = jnp.exp2(2 * jnp.maximum(losses, -8) - 1)
        fraction = jnp.clip(where(trial.finite, parabola, 0), least, 0.5)
        rejected = where((trial.slope < 0) | ~trial.finite, fraction, 0.25) * length
        # A step that rounding has left with nothing to gain says nothing against the radius. With
        # bounds the projection may be to blame, unless the point did not move at all.
        unmoved = (trial.slope == 0) & (trial.curvature == 0) & (trial.decrease == 0)
        futile = trial.predicted <= 0 if trial.old.free is None else unmoved
        swallowed = trial.finite & (unmoved | futile)
        rejected = where(swallowed, jnp.maximum(radius, length / limits.eps**0.5), rejected)

        radius = jnp.clip(where(trial.successful, accepted, rejected), 0, limits.max / 16)
        return radius, StreakState(where(trial.successful, gains, losses))


def _length_at_origin(quadratic: Quadratic) -> Array:
    """‖g‖ / ‖B‖ if B is at hand. Otherwise nothing yet has the units of x, and 1 must serve."""
    one = jnp.ones_like(quadratic.at.grad_norm)
    if quadratic.matrix is None or quadratic.units is None:
        return one
    units = vectors.flatten(quadratic.units)
    size = vectors.max_abs(quadratic.matrix() * jnp.outer(units, units))
    length = vectors.quotient(vectors.norm(vectors.times(quadratic.units, quadratic.at.grad)), size)
    return where((length > 0) & jnp.isfinite(length), length, one)
