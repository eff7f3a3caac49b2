"""The progress bar of `multistart`."""

import threading
from typing import Any

from jaxtr.driver.running.step_bar import bar_type


class StartBar:
    """Counts finished starts, from any thread. It reopens when a compiled study runs again."""

    def __init__(self, total: int) -> None:
        self._open, self._total = bar_type(), total
        self._bar: Any = None
        self._finished = 0
        self._lock = threading.Lock()

    def advance(self, finished: Any) -> None:
        if not finished:
            return
        with self._lock:
            if self._bar is None:
                self._bar = self._open(desc="jaxtr", total=self._total, unit=" starts")
            self._bar.update(int(finished))
            self._finished += int(finished)
            if self._finished >= self._total:
                self._bar.close()
                self._bar, self._finished = None, 0
