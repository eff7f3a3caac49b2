"""How much f and each constraint change near x, which gives them units. By a few evaluations."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxtr.algebra import layout
from jaxtr.algebra.namespaces import Namespace, joined, parted
from jaxtr.core.state import State
from jaxtr.core.stepping.box import Box

_SHIFT = 1e-3  # Of each variable's size: far above rounding, and near enough to be about linear.
_PATTERNS = 3  # Of random signs, since one can cancel.
_ALIKE = 1000  # Variables within this factor of the typical size most likely share its units.


class Scales(NamedTuple):
    """The changes if each variable moved by its size."""

    f: Any
    c: Any
    work: Any  # Evaluations so far.
    points: Any

    @property
    def is_complete(self) -> Any:
        return self.points >= _PATTERNS


def sizes_of(xp: Namespace, x: Any, extent: Any, eps: float) -> Any:
    """A variable that passes through zero keeps the size that it had, unless all have shrunk."""
    shares = [block.max(initial=eps**0.5) for block in parted(xp.quotient(abs(x), extent))]
    own, is_known = functools.reduce(xp.maximum, shares) * extent, extent > 0
    logs, count = xp.sums(xp.log(xp.where(is_known, own, 1)), is_known.astype(shares[0].dtype))
    typical = np.e ** xp.quotient(logs, count)
    return xp.where(is_known, xp.minimum(xp.maximum(typical, own / _ALIKE), own * _ALIKE), typical)


def measure(
    xp: Namespace, state: State, box: Box | None, sizes: Any, evaluate: Any, budget: Any
) -> Scales:
    x, f, c = joined(layout.to_vector(state.x)), xp.asarray(state.aux.f), xp.asarray(state.aux.c)

    def larger(old: Any, change: Any) -> Any:
        return xp.where(xp.isfinite(change), xp.maximum(old, abs(change) / _SHIFT), old)

    def look(seen: Scales) -> Scales:
        bits = xp.random_bits(x, seen.points)
        shift = ((bits >> 16).astype(parted(x)[0].dtype) * 2.0**-17 + 0.5) * _SHIFT * sizes
        shift = xp.where(bits & 1 == 1, -shift, shift)
        moved = x + shift
        if box is not None:
            moved = x + joined(box.turn_inwards(parted(x), parted(shift)))
            moved = xp.minimum(xp.maximum(moved, joined(box.lower)), joined(box.upper))
        point, count = evaluate(layout.from_vector(parted(moved), state.x))
        df, dc = xp.asarray(point.aux.f) - f, xp.asarray(point.aux.c) - c
        return Scales(larger(seen.f, df), larger(seen.c, dc), seen.work + count, seen.points + 1)

    def goes_on(seen: Scales) -> Any:
        return ~seen.is_complete & (seen.work + (1 if box is None else 2) <= budget)

    none = np.int32(0)
    return xp.loop(goes_on, look, Scales(xp.zeros_like(f), xp.zeros_like(c), none, none))
