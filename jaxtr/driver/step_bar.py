"""Progress bars."""

import functools
from typing import Any

import numpy as np


def bar_type() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm. Install it: pip install tqdm") from error
    return tqdm


class StepBar:
    """One bar for a run, or for all the lanes of a batch. It reopens for each new run."""

    def __init__(self) -> None:
        self._open = bar_type()
        self._bar: Any = None

    def show(
        self, running: np.ndarray, steps: np.ndarray, value: np.ndarray, grad_norm: np.ndarray
    ) -> None:
        if self._bar is None or steps.max() < self._bar.n:
            self._bar = self._open(desc="jaxtr", unit=" steps")
        # For a batch: the lowest value and the largest gradient, ignoring NaN.
        text = f"value={np.fmin.reduce(value, None):.8g}, |g|={np.fmax.reduce(grad_norm, None):.2e}"
        if running.ndim:
            text += f", {running.size - running.sum()}/{running.size} done"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(int(steps.max()) - self._bar.n)
        if not running.any():
            self._bar.close()
            self._bar = None


# The stages of a plain call are separate programs, and must draw the same bar.
step_bar = functools.cache(StepBar)
