"""Sharing the rows of a batch among threads."""

import threading
import time
from collections.abc import Iterator

from jaxtr.driver.running.slices import SLICE_SECONDS

_PIECE_SECONDS = 0.006  # A call and its copies take up to a millisecond.
_FIRST_ROWS, _GROWTH = 4, 16  # Pieces grow from a few rows, whose speed is not yet known.
ROWS_PER_LANE = 16  # Lanes idle while a piece drains, so it should refill them many times.


class Queue:
    """The rows that are left. Pieces shrink, so that the workers finish together."""

    def __init__(self, total: int, workers: int, width: int, capacity: int) -> None:
        self._total, self._workers, self._capacity = total, workers, capacity
        self._least = total // (16 * workers)
        self._smallest = 1
        if width > 1:
            share = -(-total // workers)
            self._smallest = max(width, min(ROWS_PER_LANE * width, share))
            self._least = max(self._least, self._smallest)
        self._next, self._lock = 0, threading.Lock()

    def pieces(self) -> Iterator[tuple[int, int]]:
        """For one worker: each piece's first row and size. Quick rows come in larger pieces."""
        least, most = self._least, max(_FIRST_ROWS, self._smallest)
        while True:
            with self._lock:
                first, left = self._next, self._total - self._next
                count = min(max(-(-left // (2 * self._workers)), least), most, self._capacity, left)
                self._next += count
            if not count:
                return
            began = time.perf_counter()
            yield first, count
            seconds = max(time.perf_counter() - began, 1e-6)
            least = max(self._least, int(count * _PIECE_SECONDS / seconds))
            # Short pieces let Ctrl-C and the progress bar through.
            most = max(self._smallest, int(count * min(SLICE_SECONDS / seconds, _GROWTH)))

    def close(self) -> None:
        with self._lock:
            self._next = self._total
