"""Turning seconds into allowances of work, since compiled code cannot read a clock."""

import contextlib
import math
import time
from collections.abc import Iterator

from jaxtr.core.stepping.limits import UNLIMITED
from jaxtr.driver.running.slices import Allowance

SLICE_SECONDS = 0.1  # A call and its copies take up to a millisecond.
GRACE_SECONDS = 0.2  # Past the deadline, for what has begun. With a slice, under half a second.
_GROWTH = 16  # The speed of a little work says little about that of much more.


class Clock:
    """The time that a study has left."""

    def __init__(self, seconds: float | None) -> None:
        self._deadline = math.inf if seconds is None else time.perf_counter() + seconds
        self._stopped_at: float | None = None

    def left(self) -> float:
        now = self._stopped_at or time.perf_counter()
        return self._deadline - now

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        """For compilation, which `max_time` does not count."""
        self._stopped_at = began = time.perf_counter()
        yield
        self._deadline += time.perf_counter() - began
        self._stopped_at = None


class Pace:
    """How fast one program works. Threads share it without a lock, as it is only an estimate."""

    def __init__(self) -> None:
        self._speed, self._work, self._rows = 0.0, 0, 0

    def note(self, work: int, rows: int, seconds: float) -> None:
        self._speed = work / max(seconds, 1e-9)
        self._work, self._rows = self._work + work, self._rows + rows

    def allowance(self, seconds_left: float) -> Allowance:
        if seconds_left == math.inf:
            return Allowance(self._work_per_slice(), UNLIMITED)
        affordable = int(min(max(self._speed * seconds_left, 1), UNLIMITED))
        return Allowance(min(self._work_per_slice(), affordable), affordable)

    def rows_per_slice(self) -> int:
        return self._work_per_slice() * self._rows // max(self._work, 1)

    def _work_per_slice(self) -> int:
        return max(int(min(self._speed * SLICE_SECONDS, _GROWTH * self._work, UNLIMITED)), 1)
