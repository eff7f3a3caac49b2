"""Draw the course of one run."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxtr.report._pyplot import import_pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ("value", "reference", "grad_norm", "radius", "accepted")
_HOW_TO_RECORD = "Record one with minimize(..., history=k), for up to k trial steps."


def plot_history(result_or_history: Any) -> "Figure":
    """Draw the value and reference value, the gradient norm and the radius against the trial step.

    Rejected steps are marked. If the objective takes negative values, the first panel shows the
    excess over the lowest value, which a logarithmic axis can hold.

    Args:
        result_or_history: The result of one `minimize(..., history=k)`, or its `history`.

    Returns:
        A figure with three axes. Save it with `figure.savefig(path)`.
    """
    trials, columns = _recorded_rows(result_or_history)
    figure, axes = import_pyplot().subplots(
        3, 1, sharex=True, figsize=(6.4, 6.8), height_ratios=(3, 2, 2), layout="constrained"
    )
    value_axes, gradient_axes, radius_axes = axes
    is_rejected = columns["accepted"] == 0

    value = columns["value"]
    offset = value[np.isfinite(value)].min(initial=0.0)
    _draw(value_axes, trials, value - offset, "value")
    _draw(value_axes, trials, columns["reference"] - offset, "reference value", linestyle="--")
    _draw(gradient_axes, trials, columns["grad_norm"], "gradient norm")
    _draw(radius_axes, trials, columns["radius"], "radius")
    if is_rejected.any():
        for ax, heights in ((value_axes, value - offset), (radius_axes, columns["radius"])):
            ax.plot(trials[is_rejected], heights[is_rejected], "x", color="C3", label="rejected")

    value_axes.set_ylabel(f"Value + {-offset:.8g}" if offset < 0 else "Value")
    value_axes.legend(fontsize="small")
    gradient_axes.set_ylabel("Gradient norm")
    radius_axes.set_ylabel("Radius")
    radius_axes.set_xlabel("Trial step")
    radius_axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    for ax in axes:
        ax.grid(alpha=0.3)
        heights = np.asarray(ax.lines[0].get_ydata())
        if np.any(np.isfinite(heights) & (heights > 0)):
            ax.set_yscale("log", nonpositive="mask")
    return figure


def _draw(ax: "Axes", trials: NDArray, heights: NDArray, label: str, linestyle: str = "-") -> None:
    # A line alone would hide a run of one step.
    marker = "." if trials.size <= 50 else None
    ax.plot(trials, heights, label=label, linestyle=linestyle, marker=marker)


def _recorded_rows(result_or_history: Any) -> tuple[NDArray, dict[str, NDArray]]:
    history = getattr(result_or_history, "history", result_or_history)
    if history is None:
        raise ValueError(f"This result has no history. {_HOW_TO_RECORD}")
    if not all(hasattr(history, column) for column in _COLUMNS):
        raise TypeError(
            f"plot_history takes a Result or its history, got a {type(history).__name__}."
        )
    columns = {name: np.asarray(getattr(history, name), dtype=np.float64) for name in _COLUMNS}
    if columns["value"].ndim != 1:
        raise ValueError(
            f"plot_history draws one run, but this history has shape {columns['value'].shape}. "
            "Pick one with jax.tree.map(lambda column: column[i], result.history)."
        )
    is_recorded = ~np.isnan(columns["value"])
    if not is_recorded.any():
        raise ValueError(
            f"The history is empty: it was off, or no step was tried. {_HOW_TO_RECORD}"
        )
    trials = np.flatnonzero(is_recorded) + 1
    return trials, {name: column[is_recorded] for name, column in columns.items()}
