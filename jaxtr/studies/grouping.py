"""Telling which runs ended at the same minimum.

The lowest run founds a group and claims all that lie within tolerance of it, then the lowest of the
rest does, and so on. So a chain of near neighbours cannot join two distant minima.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.result import Result
from jaxtr.core.status import Status
from jaxtr.studies import features

_SAMPLE_OF_STARTS = 2**16  # Enough to show their spread.
_BLOCK = 4096  # Of runs, from which NumPy drops those already claimed before Python sees them.


class Groups(NamedTuple):
    """The converged runs, group after group. Both groups and runs go from the lowest value up."""

    runs: np.ndarray
    counts: np.ndarray
    is_whole: bool = True  # Otherwise the comparisons ran out, and only the first groups are here.

    def unseen(self) -> float:
        return float(np.sum(self.counts == 1) / len(self.runs)) if len(self.runs) else 1.0


def distinct(
    results: Result, starts: PyTree, by: Any, tolerance: float | None, most: float = np.inf
) -> Groups:
    """By position, it gives up once the `most` runs have been compared with their neighbours."""
    values = np.asarray(results.fun)
    order = np.flatnonzero((np.asarray(results.status) == Status.CONVERGED) & np.isfinite(values))
    if not order.size:
        return Groups(order, order)
    order = order[np.argsort(values[order], kind="stable")]
    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in _variables((results.x, results.fun)))
    values = values[order].astype(float)
    x = features.of(by, results.x, order) if callable(by) else as_matrix(results.x).take(order, 0)

    if tolerance is not None and by != "value":
        founders = _by_position(x, np.broadcast_to(float(tolerance), x.shape))
    elif tolerance is not None:
        founders = _by_value(values, tolerance)
    elif callable(by):
        spread = features.response(by, results.x, starts, order, _share_of_spread(eps))
        founders = _by_position(x, spread + _share_of_size(eps) * np.abs(x))
    else:
        reach = _default_reach(x, as_matrix(starts), eps)
        if by == "x":
            founders = _by_position(x, reach, most)
        else:
            # A run within reach of its minimiser is above it by no more than its slope allows.
            excess = np.sum(np.abs(as_matrix(results.grad)[order]) * reach, axis=1)
            rounding = min(64 * eps, 0.01) * np.maximum(np.abs(values), np.median(np.abs(values)))
            founders = _joined_in_place(_by_value(values, excess + rounding), x, reach)

    order, founders, is_whole = order[founders >= 0], founders[founders >= 0], founders.min() >= 0
    counts = np.bincount(founders)
    return Groups(order[np.argsort(founders, kind="stable")], counts[counts > 0], is_whole)


def as_matrix(tree: PyTree) -> np.ndarray:
    """The variables of a batch, with a row of real numbers for each run."""
    leaves = [np.asarray(leaf).reshape(len(leaf), -1) for leaf in _variables(tree)]
    blocks = [(leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,) for leaf in leaves]
    return np.concatenate([part.astype(float) for block in blocks for part in block], axis=1)


def _variables(tree: PyTree) -> list[jax.Array]:
    return layout.variables(layout.freeze(tree))


def _default_reach(x: np.ndarray, starts: np.ndarray, eps: float) -> np.ndarray:
    """How far each entry may be from its minimiser's. The starts show each variable's units."""
    if len(starts) > _SAMPLE_OF_STARTS:
        starts = np.random.default_rng(0).choice(starts, _SAMPLE_OF_STARTS)
    starts = starts[np.isfinite(starts).all(axis=1)]
    scale: np.ndarray = np.zeros(x.shape[1])
    if len(starts):
        spread = np.median(np.abs(starts - np.median(starts, axis=0)), axis=0)
        scale = np.where(spread > 0, spread, np.median(np.abs(starts), axis=0))
    units = np.where(scale > 0, scale, scale.max() or 1)
    return _share_of_spread(eps) * units + _share_of_size(eps) * np.abs(x)


def _share_of_spread(eps: float) -> float:
    return 1e-4 if eps < 1e-10 else 1e-3


def _share_of_size(eps: float) -> float:
    return min(eps**0.5, 64 * eps + 1e-8)


def _by_position(x: np.ndarray, reach: np.ndarray, most: float = np.inf) -> np.ndarray:
    """For each run, the founder of its group; or −1, if it comes after the `most` comparisons."""
    # Near points are near along any direction, so sorting along one leaves few to compare.
    typical = np.array([column.max() for column in reach.T])
    weights = np.random.default_rng(0).uniform(0.5, 1, x.shape[1])
    direction = weights / np.where(typical > 0, typical, 1)
    height, margin = x @ direction, (reach + 1e-14 * np.abs(x)) @ direction
    order = np.argsort(height)
    height, margin, (lows, highs) = height[order], margin[order], np.empty((2, len(x)), int)
    lows[order] = np.searchsorted(height, height - margin, "left")
    highs[order] = np.searchsorted(height, height + margin, "right")

    founders, crowded = np.full(len(x), -1), np.flatnonzero(highs - lows > 1)
    last = len(x)
    for block in np.array_split(crowded, 1 + len(crowded) // _BLOCK):
        for run in block[(founders[block] < 0) & (block < last)]:
            if founders[run] >= 0 or run >= last:
                continue
            near = order[lows[run] : highs[run]]
            near = near[(founders[near] < 0) & (near >= run)]
            founders[near[(np.abs(x[near] - x[run]) <= reach[run]).all(axis=1)]] = run
            most -= 1
            last = last if most > 0 else run + 1
    alone = np.flatnonzero(founders[:last] < 0)
    founders[alone] = alone
    return founders


def _by_value(values: np.ndarray, excess: np.ndarray | float) -> np.ndarray:
    """For each of the sorted values, which may be too high by `excess`, its group's founder."""
    ends = np.searchsorted(np.maximum.accumulate(values - excess), values, "right")
    founders, run = np.empty(len(values), int), 0
    while run < len(values):
        founders[run : ends[run]], run = run, ends[run]
    return founders


def _joined_in_place(founders: np.ndarray, x: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Join the groups whose founders coincide: cancellation in f can give one point many values."""
    leaders, group = np.unique(founders, return_inverse=True)
    return _by_position(x[leaders], reach[leaders])[group]
