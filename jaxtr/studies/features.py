"""The numbers by which a user's function tells minima apart."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.studies.batch.rows import from_host, length, to_host

_BATCH = 256  # Of points at once, since a function may need far more memory than x.
_SAMPLE = 256  # Of runs, which show how the function typically responds to x.


def of(function: Callable[[PyTree], Any], x: PyTree, runs: np.ndarray) -> np.ndarray:
    """A row of real numbers for each of these runs."""
    found = _mapped(function, _rows(x, runs))
    if not (found.size and np.isfinite(found).all()):
        raise ValueError("The function given as `by` must return finite numbers at every minimum.")
    return found


def response(
    function: Callable[[PyTree], Any], x: PyTree, starts: PyTree, runs: np.ndarray, share: float
) -> np.ndarray:
    """How much each number typically changes when x moves this share of the way to a start.

    Their spread among the starts would not do: an energy there can dwarf those of all minima.
    """
    random, starts = np.random.default_rng(0), layout.freeze(starts)
    here = _rows(x, random.choice(runs, _SAMPLE))
    there = _rows(starts, random.integers(length(starts), size=_SAMPLE))
    pairs = zip(layout.variables(here), layout.variables(there), strict=True)
    moved = layout.with_variables(here, ((a + share * (b - a)).astype(a.dtype) for a, b in pairs))
    changes = np.abs(_mapped(function, moved) - _mapped(function, here))
    return np.ma.median(np.ma.masked_invalid(changes), axis=0).filled(0)


def _rows(tree: PyTree, runs: np.ndarray) -> PyTree:
    tree = layout.freeze(tree)
    return from_host(jax.tree.map(lambda leaf: to_host(leaf)[runs], tree), tree)


def _mapped(function: Callable[[PyTree], Any], points: PyTree) -> np.ndarray:
    def numbers(x: PyTree) -> list[Any]:
        return jax.tree.leaves(function(layout.thaw(x)))

    try:
        found = jax.lax.map(numbers, points, batch_size=_BATCH)
    except Exception:  # It uses NumPy or Python. Any fault of its own recurs here.
        rows = (jax.tree.map(lambda a, i=i: a[i], points) for i in range(length(points)))
        found = list(zip(*map(numbers, rows), strict=True))
    try:
        blocks = [np.asarray(leaf, complex).reshape(length(points), -1) for leaf in found]
        whole = np.concatenate(blocks, axis=1)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "The function given as `by` must return numbers, in the same shapes for every x."
        ) from error
    return np.concatenate([whole.real, whole.imag], axis=1)
