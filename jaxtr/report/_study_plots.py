"""Draw what a multi-start study found."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtr.core.status import Status
from jaxtr.report._pyplot import import_pyplot
from jaxtr.studies.grouping import as_matrix
from jaxtr.studies.study import By, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")  # C7 is grey.
_MOST_VECTOR_MARKS = 5000


def plot_values(study: Study, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the runs' final values from the lowest up. Each plateau is a minimum.

    Args:
        study: What `multistart` returns.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes. Save them with `ax.figure.savefig(path)`.
    """
    _check(study, "plot_values")
    started = _was_started(study)
    values = np.asarray(study.results.fun, float)[started]
    success = np.asarray(study.results.success)[started]
    order = np.flatnonzero(np.isfinite(values))
    order = order[np.argsort(values[order], kind="stable")]
    ax = ax or _new_axes(4.4)
    for label, chosen, style in (
        ("converged", success[order], ".C0"),
        ("not converged", ~success[order], "xC3"),
    ):
        if chosen.any():
            ax.plot(
                np.flatnonzero(chosen) + 1,
                values[order[chosen]],
                style,
                markersize=4,
                label=f"{label} ({chosen.sum():,})",
                rasterized=len(order) > _MOST_VECTOR_MARKS,
            )
    hidden = len(values) - len(order)
    ax.set_xlabel("Runs, from the lowest up" + f" ({hidden:,} non-finite left out)" * (hidden > 0))
    ax.set_ylabel("Final value")
    ax.grid(alpha=0.3)
    if len(order):
        ax.legend(loc="upper left", fontsize="small")
    return ax


def plot_basins(
    study: Study,
    *,
    by: By = "x",
    tolerance: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """For two variables, draw each start in the colour of the minimum that it reached.

    The nine lowest minima get a colour and a star each; the starts of the others are grey.

    Args:
        study: What `multistart` returns.
        by: Whether minima are told apart by "x", by "value" or by a function of x.
        tolerance: How far apart they must be, as for `Study.minima`.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes.
    """
    _check(study, "plot_basins")
    starts, ends = as_matrix(study.starts), as_matrix(study.results.x)
    if starts.shape[1] != 2:
        raise ValueError(
            f"plot_basins needs two variables, got {starts.shape[1]}. Use plot_values instead."
        )
    minima = study.minima(by=by, tolerance=tolerance)
    ax = ax or _new_axes(4.8)
    started = _was_started(study)
    size = float(np.clip(6e4 / max(started.sum(), 1), 0.3, 30))

    def draw(indices: np.ndarray, colour: str, label: str) -> None:
        if len(indices):
            label = f"{label} ({len(indices):,})"
            many = started.sum() > _MOST_VECTOR_MARKS
            x, y = starts[indices].T
            ax.scatter(x, y, size, colour, linewidths=0, label=label, rasterized=many)

    if others := minima[len(_COLOURS) :]:
        draw(np.concatenate([m.indices for m in others]), "0.75", f"{len(others):,} higher minima")
    for minimum, colour in zip(minima, _COLOURS, strict=False):
        draw(minimum.indices, colour, f"f = {minimum.fun:.4g}")
        ax.plot(*ends[minimum.indices[0]], "*", color=colour, markersize=14, markeredgecolor="k")
    draw(np.flatnonzero(started & ~np.asarray(study.results.success)), "k", "not converged")
    ax.set_xlabel("First variable")
    ax.set_ylabel("Second variable")
    if started.any():
        ax.legend(
            title="Minimum (starts)",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            fontsize="small",
            markerscale=(30 / size) ** 0.5,
        )
    return ax


def _check(study: Any, name: str) -> None:
    if not isinstance(study, Study) or study.results.status.ndim != 1:
        raise TypeError(f"{name} takes one study: {name}(jaxtr.multistart(fun, starts)).")


def _was_started(study: Study) -> np.ndarray:
    return np.asarray(study.results.status) != Status.NOT_STARTED


def _new_axes(height: float) -> "Axes":
    return import_pyplot().subplots(figsize=(6.8, height), layout="constrained")[1]
