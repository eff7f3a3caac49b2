"""A point beside the solution, where the formulas for its derivatives hold.

At the solution itself they may give 0·∞ or 0/0, although they have a limit there.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.objective import Objective, Point
from jaxtr.core.stepping.box import Box

_ULPS = 4  # Half of them are enough to change any number.


def shift(objective: Objective, point: Point, box: Box | None) -> Vector:
    """From the solution to that point. It changes no smooth derivative by more than rounding."""
    x, grad = layout.to_vector(point.x), layout.gradient_to_vector(point.g)
    limits = [jnp.finfo(leaf.dtype) for leaf in layout.variables(point.x)]
    moved = x if box is None else box.clip(tuple(map(_off_the_bounds, x, *box, limits)))

    # Exactly at the minimum of (x − a)⁴, both sides of H·dx = −(∂g/∂a)·da vanish.
    noise = vectors.noise(x, 0)
    rows = objective.hessian_operator(layout.from_vector(moved, point.x))(noise)
    steps = tuple(map(_off_the_minimum, x, grad, rows, noise, limits))
    if box is None:
        return steps
    return vectors.minus(box.clip(vectors.plus(moved, box.turn_inwards(moved, steps))), x)


def _off_the_bounds(x: Array, lower: Array, upper: Array, limits: jnp.finfo) -> Array:
    """On a bound the slope or the curvature may be infinite, as that of √x or x^1.5 at 0."""
    nudge = float(limits.eps) * jnp.abs(x) + float(limits.tiny) ** 0.4  # 1/nudge² is finite.
    return jnp.where(x <= lower, x + nudge, jnp.where(x >= upper, x - nudge, x))


def _off_the_minimum(x: Array, grad: Array, row: Array, noise: Array, limits: jnp.finfo) -> Array:
    """A variable with no curvature at all has no scale, and needs a step that survives rounding."""
    eps, size = float(limits.eps), jnp.abs(x)
    step = jnp.where(row == 0, eps**0.5 * jnp.maximum(size, 1), _ULPS * eps * size)
    return jnp.where(grad == 0, step * noise, 0)
