"""Progress bars."""

import sys
import time
from typing import Any

import numpy as np

_SECONDS_BETWEEN_LINES = 1.0


def bar_type() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        return _Lines
    return tqdm


class _Lines:
    """What is used of a tqdm bar, as plain lines."""

    def __init__(self, desc: str, unit: str, total: int | None = None) -> None:
        self.n, self._printed_at, self._details = 0, time.monotonic(), ""
        self._before, self._after = f"{desc}: ", unit if total is None else f"/{total}{unit}"

    def set_postfix_str(self, text: str, refresh: bool) -> None:
        self._details = f", {text}"

    def update(self, gain: int) -> None:
        self.n += gain
        if time.monotonic() - self._printed_at >= _SECONDS_BETWEEN_LINES:
            self._print()

    def close(self) -> None:
        self._print()

    def _print(self) -> None:
        self._printed_at = time.monotonic()
        print(f"{self._before}{self.n}{self._after}{self._details}", file=sys.stderr, flush=True)


class StepBar:
    """One bar for a run, or for all the lanes of a batch. It reopens for each new run."""

    def __init__(self) -> None:
        self._open = bar_type()
        self._bar: Any = None

    def show_if_open(self, *figures: np.ndarray) -> None:
        if self._bar is not None:
            self.show(*figures)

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
