"""The results of a plain call so far, and which rows come next. Any thread may use it."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtr.algebra import layout
from jaxtr.core.result import Result
from jaxtr.core.status import Status
from jaxtr.studies.batch.rounds import HANDED_OVER
from jaxtr.studies.batch.rows import Rows, as_slice, host_zeros, length

# A run that needs the second stage is made again by a program that has it, since keeping its state
# would weigh on all the others. If more than one in `_SELDOM` of the first runs do, the later ones
# go there at once. Two programs may round differently, so the choice must not depend on timing.
_PILOT_ROWS, _SELDOM = 16, 4
_WAIT_SECONDS = 0.05  # Then the worker looks at the clock again.


class Ledger:
    """Its arrays have a row for each start. A finished row never changes.

    Attributes:
        is_finished: The run has ended by itself.
        was_handed_over: It has been seen to need the second stage.
    """

    def __init__(
        self, rows: Rows, result: Result, pilot: int | None, closed: threading.Event
    ) -> None:
        """`result` gives the shapes of one. Any `pilot` has at least that many rows."""
        self.rows, total = rows, length(rows)
        self.results = host_zeros(result, total)
        self.is_finished, self.was_handed_over = np.zeros((2, total), bool)
        self._pilot = 0 if pilot is None else min(max(_PILOT_ROWS, pilot), total)
        self._changed, self.closed = threading.Condition(), closed

    def open(self) -> None:
        """Queue the rows that are not finished."""
        self._new = np.flatnonzero(~self.is_finished)
        self._again = self._new[:0]

    def take(self, size: Callable[[bool, int], int]) -> tuple[bool, np.ndarray | None]:
        """Whether the next rows get both stages, and at most `size(that, rows left)` of them.

        While the pilot is undecided, it waits a little and gives None.
        """
        with self._changed:
            if (upcoming := self._next()) is None:
                self._changed.wait(_WAIT_SECONDS)
                return False, None
            in_full, most = upcoming
            count = min(size(in_full, len(self._again) + len(self._new)), most)
            if len(self._again):
                taken, self._again = np.split(self._again, [count])
            else:
                taken, self._new = np.split(self._new, [count])
            return in_full, taken

    def _next(self) -> tuple[bool, int] | None:
        """Whether the next rows get both stages, and how many are alike; None if not yet known."""
        if self.closed.is_set():
            return True, 0
        if len(self._again) or not len(self._new):
            return True, len(self._again)
        if self._new[0] < self._pilot:
            return False, int(np.searchsorted(self._new, self._pilot))
        handed = self.was_handed_over[: self._pilot]
        if not self._pilot or _SELDOM * handed.sum() > self._pilot:
            return True, len(self._new)
        may_be_handed = handed | ~self.is_finished[: self._pilot]
        return None if _SELDOM * may_be_handed.sum() > self._pilot else (False, len(self._new))

    def record(self, indices: np.ndarray, found: Result) -> np.ndarray:
        """Enter what a slice has found, and return which of the rows it has finished."""
        is_reached = np.asarray(found.nfev) > 0
        has_ended = is_reached & (np.asarray(found.status) >= 0)
        handed = indices[is_reached & (found.status == HANDED_OVER)]
        with self._changed:
            if self.closed.is_set():
                return np.zeros_like(has_ended)
            rows: Any = slice(None)
            if not has_ended.all():
                # A run that has begun again keeps its best point until it finds a better one.
                is_first = self.results.nfev[indices] == 0
                is_better = is_first | (found.fun <= self.results.fun[indices])
                rows = has_ended | (is_reached & is_better)
            places = as_slice(indices[rows])
            for leaf, new in zip(*map(jax.tree.leaves, (self.results, found)), strict=True):
                leaf[places] = new[rows]
            self.is_finished[indices[has_ended]], self.was_handed_over[handed] = True, True
            self._again = np.sort(np.concatenate([self._again, handed]))
            self._changed.notify_all()
        return has_ended

    def close(self) -> None:
        """From now on it hands out nothing and enters nothing."""
        with self._changed:
            self.closed.set()
            self._changed.notify_all()

    def final_results(self) -> Result:
        """A run under way has reached a limit, and one not begun is at its start."""
        self.close()
        results, unreached = self.results, np.flatnonzero(self.results.nfev == 0)
        results.status[~self.is_finished] = Status.STEP_LIMIT
        results.status[unreached] = Status.NOT_STARTED
        for leaf in layout.variables(dataclasses.replace(results, x=None)):
            leaf[unreached] = np.nan
        for leaf, start in zip(*map(jax.tree.leaves, (results.x, self.rows.x0)), strict=True):
            leaf[unreached] = start[unreached]
        return results
