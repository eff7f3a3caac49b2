"""What the default test remembers of each variable: its size, and whether f has depended on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.protocols import Trial

_FELT = 1  # Moving it has changed f.
_FADING = 2  # Since then it has made a long move outwards, with next to no effect.
_FADED = 4  # It has done so twice in a row, which chance seldom does.
_MOVED = 8  # It has made a long move.
_NAN = 16  # Its gradient was not finite at the last trial that had such a gradient.
_LONG = 1e-3  # Of its size. A run down an exponential slope takes such steps until it underflows.
_WASTED = 0.1  # Of the decrease that the slope promised. A parabola gives half.


class Variables(NamedTuple):
    extent: Vector  # The largest magnitude that each variable has had.
    marks: Vector  # The bits above.
    peak_gain: Array  # The largest −gᵀs of an accepted step. A constant in f cannot hide it.


def start(extent: Vector) -> Variables:
    marks = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, jnp.int8), extent)
    return Variables(extent, marks, jnp.zeros((), vectors.dtype(extent)))


def update(past: Variables, trial: Trial, x: Vector, peak_grad: Array, eps: float) -> Variables:
    """The records after a trial that has left the run at x."""
    extent = jax.tree.map(lambda extent, x: jnp.maximum(extent, jnp.abs(x)), past.extent, x)
    stepped = trial.accepted & ~(trial.first | trial.probe)
    peak = jnp.maximum(past.peak_gain, jnp.where(stepped, -trial.slope, 0))
    # A sum of penalties that has reached zero has not leapt onto a plateau: it is at its minimum.
    leapt = (trial.decrease < -_WASTED * trial.slope) & (trial.new.value != 0)
    no_gradient = ~trial.finite & jnp.isfinite(trial.new.value) & ~trial.probe

    value = jnp.abs(trial.old.value).astype(peak.dtype)
    noticeable = jnp.maximum(eps**0.75 * peak, eps**2 * value)  # Well above a gain from noise.

    def marked(marks: Array, x: Array, extent: Array, y: Array, new_g: Array, s: Array) -> Array:
        g = new_g - y  # Reading the old gradient here would make XLA keep a copy of it.
        gain, share = jnp.abs(g * s), jnp.abs(s) / extent
        felt = (marks & _FELT > 0) | (gain > noticeable)
        # The gain of a step near a minimum goes with the square of its length.
        futile = gain < eps**0.5 * share * share * peak
        futile |= jnp.abs(g) < eps**1.5 * peak_grad  # Down a logarithm, the gains never fall.
        had = marks & (_FADING | _FADED)
        fade = jnp.where(felt & (jnp.abs(x) == extent), jnp.where(had > 0, _FADED, _FADING), had)
        fade = jnp.where(felt & leapt & (new_g == 0), _FADED, jnp.where(futile, fade, 0))
        fade = jnp.where((g != 0) & (share > _LONG), fade, had)
        moved = fade | jnp.where(felt, _FELT, 0) | (marks & (_NAN | _MOVED))
        moved |= jnp.where(share > _LONG, _MOVED, 0)
        blamed = jnp.where(jnp.isfinite(new_g), marks & ~_NAN, marks | _NAN)
        return jnp.where(stepped, moved, jnp.where(no_gradient, blamed, marks)).astype(marks.dtype)

    marks = tuple(map(marked, past.marks, x, extent, trial.y, trial.new.grad, trial.s))
    return Variables(extent, marks, peak)


def sizes(past: Variables, x: Vector, eps: tuple[float, ...]) -> Vector:
    """What "relative" refers to. The past keeps it above zero for a variable that tends to zero."""
    return tuple(jnp.abs(x) + u**0.5 * e for x, e, u in zip(x, past.extent, eps, strict=True))


def reach(past: Variables) -> Vector:
    """A large move of each variable. One that f has not felt has no units yet, so 1 must serve."""
    return tuple(
        jnp.where(marks & _FELT > 0, extent, jnp.maximum(extent, 1))
        for marks, extent in zip(past.marks, past.extent, strict=True)
    )


def felt(past: Variables) -> Vector:
    return tuple(marks & _FELT > 0 for marks in past.marks)


def unmoved(past: Variables) -> Vector:
    return tuple(marks & _MOVED == 0 for marks in past.marks)


def faded(past: Variables) -> Vector:
    return tuple(marks & _FADED > 0 for marks in past.marks)


def without_gradient(past: Variables) -> Vector:
    return tuple(marks & _NAN > 0 for marks in past.marks)
