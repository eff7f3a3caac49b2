"""A study as flat columns."""

import jax
import numpy as np

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.result import Result
from jaxtr.core.status import Status

_FIGURES = ("fun", "success", "status", "nit", "nfev", "njev", "nhev", "violation")


def columns(results: Result, starts: PyTree) -> dict[str, np.ndarray]:
    """Each entry of a pytree is named as Python would index it, such as `x['rate'][0]`."""
    figures = {name: getattr(results, name) for name in _FIGURES}
    found = {name: np.asarray(each) for name, each in figures.items() if each is not None}
    codes, kinds = np.unique(found["status"], return_inverse=True)
    found["status"] = np.array([Status(code).name for code in codes], object)[kinds]
    for name, tree in (("x", results.x), ("start", starts), ("aux", results.aux)):
        for path, leaf in jax.tree.leaves_with_path(tree):
            if layout.is_array(leaf) and isinstance(leaf.dtype, np.dtype):
                prefix, rows = name + jax.tree_util.keystr(path), np.asarray(leaf)
                for index in np.ndindex(rows.shape[1:]):
                    found[f"{prefix}{list(index) or ''}"] = rows[:, *index]
    return found
