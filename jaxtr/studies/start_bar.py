"""The progress bar of `multistart`."""

import threading
from typing import Any

import numpy as np

from jaxtr.core.status import Status
from jaxtr.driver.running.step_bar import bar_type

NO_VALUES = (np.inf, np.inf)


def lowest_values(xp: Any, values: Any, status: Any) -> Any:
    """The lowest value of a converged run, and the lowest finite one. `xp` is NumPy or JAX's."""
    values = xp.where(xp.isfinite(values), values, np.inf).astype(float)
    converged = xp.where(status == Status.CONVERGED, values, np.inf)
    return xp.stack([xp.min(each, initial=np.inf) for each in (converged, values)])


class StartBar:
    """Counts finished starts, from any thread. It reopens when a compiled study runs again."""

    def __init__(self, total: int) -> None:
        self._open, self._total = bar_type(), total
        self._bar: Any = None
        self._finished, self._lowest = 0, np.array(NO_VALUES)
        self._lock = threading.RLock()

    def advance(self, finished: Any, lowest: Any) -> None:
        """`lowest` comes from `lowest_values`. The best is chosen as `Study.best` chooses it."""
        if not finished:
            return
        with self._lock:
            if self._bar is None:
                self._bar = self._open(desc="jaxtr", total=self._total, unit=" starts")
            self._lowest = np.minimum(self._lowest, np.asarray(lowest))
            if (known := self._lowest[self._lowest < np.inf]).size:
                self._bar.set_postfix_str(f"best={known[0]:.8g}", refresh=False)
            self._bar.update(int(finished))
            self._finished += int(finished)
            if self._finished >= self._total:
                self.close()

    def close(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._bar, self._finished, self._lowest = None, 0, np.array(NO_VALUES)
