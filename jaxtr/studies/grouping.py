"""Telling which runs ended at the same minimum.

The lowest run founds a group and claims all that lie within tolerance of it, then the lowest of the
rest does, and so on. So a chain of near neighbours cannot join two distant minima.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.result import Result
from jaxtr.core.status import Status


def distinct(results: Result, starts: PyTree, by: str, tolerance: float | None) -> list[np.ndarray]:
    """The indices of the converged runs, in groups; both go from the lowest value up."""
    values = np.asarray(results.fun)
    order = np.flatnonzero((np.asarray(results.status) == Status.CONVERGED) & np.isfinite(values))
    if not order.size:
        return []
    order = order[np.argsort(values[order], kind="stable")]
    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in _variables((results.x, results.fun)))
    values, x = values[order].astype(float), as_matrix(results.x)[order]

    if tolerance is not None and by == "x":
        founders = _by_position(x, np.broadcast_to(float(tolerance), x.shape))
    elif tolerance is not None:
        founders = _by_value(values, tolerance)
    else:
        reach = _default_reach(x, as_matrix(starts), eps)
        if by == "x":
            founders = _by_position(x, reach)
        else:
            # A run within reach of its minimiser is above it by no more than its slope allows.
            excess = np.sum(np.abs(as_matrix(results.grad)[order]) * reach, axis=1)
            rounding = min(64 * eps, 0.01) * np.maximum(np.abs(values), np.median(np.abs(values)))
            founders = _joined_in_place(_by_value(values, excess + rounding), x, reach)

    grouped = np.argsort(founders, kind="stable")
    return np.split(order[grouped], np.flatnonzero(np.diff(founders[grouped])) + 1)


def as_matrix(tree: PyTree) -> np.ndarray:
    """The variables of a batch, with a row of real numbers for each run."""
    leaves = [np.asarray(leaf).reshape(len(leaf), -1) for leaf in _variables(tree)]
    blocks = [(leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,) for leaf in leaves]
    return np.concatenate([part.astype(float) for block in blocks for part in block], axis=1)


def _variables(tree: PyTree) -> list[jax.Array]:
    return layout.variables(layout.freeze(tree))


def _default_reach(x: np.ndarray, starts: np.ndarray, eps: float) -> np.ndarray:
    """How far each entry may be from its minimiser's. The starts show each variable's units."""
    starts = starts[np.isfinite(starts).all(axis=1)]
    scale: np.ndarray = np.zeros(x.shape[1])
    if len(starts):
        spread = np.median(np.abs(starts - np.median(starts, axis=0)), axis=0)
        scale = np.where(spread > 0, spread, np.median(np.abs(starts), axis=0))
    units = np.where(scale > 0, scale, scale.max() or 1)
    return (1e-4 if eps < 1e-10 else 1e-3) * units + min(eps**0.5, 64 * eps + 1e-8) * np.abs(x)


def _by_position(x: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """For each run, the founder of its group."""
    # Near points are near along any direction, so sorting along one leaves few to compare.
    typical = reach.max(axis=0)
    weights = np.random.default_rng(0).uniform(0.5, 1, x.shape[1])
    direction = weights / np.where(typical > 0, typical, 1)
    height = np.sum(x * direction, axis=1)
    margin = np.sum((reach + 1e-14 * np.abs(x)) * direction, axis=1)
    order = np.argsort(height)
    lows = np.searchsorted(height[order], height - margin, "left")
    highs = np.searchsorted(height[order], height + margin, "right")

    founders = np.full(len(x), -1)
    for run in range(len(x)):
        if founders[run] < 0:
            near = order[lows[run] : highs[run]]
            near = near[founders[near] < 0]
            founders[near[(np.abs(x[near] - x[run]) <= reach[run]).all(axis=1)]] = run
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
