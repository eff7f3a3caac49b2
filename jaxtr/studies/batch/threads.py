"""A plain call: threads take pieces of the rows in order, and solve them in short slices.

XLA runs a small solve on a single core, hence the threads. Between slices each looks at the clock.
The calling thread only waits and saves, so Ctrl-C never finds it in the middle of an entry.
"""

import contextlib
import math
import os
import threading
import time
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtr.core.result import Result
from jaxtr.core.status import Status
from jaxtr.core.stepping.limits import UNLIMITED
from jaxtr.driver.compiling import compiled
from jaxtr.driver.running.slices import Allowance
from jaxtr.studies.batch.ledger import Ledger
from jaxtr.studies.batch.pace import GRACE_SECONDS, Clock, Pace
from jaxtr.studies.batch.pieces import ROWS_PER_LANE, Options, Piece, Solver
from jaxtr.studies.batch.problem import Shared
from jaxtr.studies.batch.rows import Rows, from_host, length, to_host
from jaxtr.studies.checkpoint import Checkpoint
from jaxtr.studies.start_bar import StartBar, lowest_values

_SECONDS_BETWEEN_SAVES = 2.0
_SECONDS_TO_STOP = 0.5  # How long an interrupt waits for the slices under way.
_IDLE_SECONDS = 0.002  # After a slice that could afford no pass.

# A `with` block sets these for its own thread only.
_SETTINGS = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
    jax.check_tracer_leaks,
    jax.debug_nans,
    jax.debug_infs,
)


class Team:
    """The workers of one study. `home` is the device that its inputs are committed to, if any."""

    def __init__(self, rows: Rows, shared: Shared, width: int, mesh: Mesh | None, home: Any):
        shared = jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, shared)
        self._relay = shared.settings.observers.callback
        self._operands, self._options, self._home = (shared, rows), (width, mesh), home
        # A callback must see each step once, so then no run is made again for its second stage.
        self._first = Solver(shared, rows, Options(width, mesh, None if self._relay else 0), home)
        self._lanes = width * self._first.devices
        self._has_pilot = self._first.has_stages and not self._relay
        pilot = self._lanes if self._has_pilot else None
        self.ledger = Ledger(jax.tree.map(to_host, rows), self._first.result, pilot)
        self._full: Solver | None = None if self._has_pilot else self._first
        self._compiling = threading.Lock()

    def solve(
        self, in_parallel: bool, seconds: float | None, saved: Checkpoint | None, progress: bool
    ) -> None:
        """Fill the ledger in, until the rows or the time are used up."""
        ledger = self.ledger
        ledger.open()
        self._clock, self._bar = Clock(seconds), StartBar(length(ledger.rows)) if progress else None
        # As for `minimize`, a quick study is quick from its first slice on, the next time.
        notes = compiled.notes(self._operands[0], self._first.row) if seconds is None else {}
        self._paces = notes.setdefault((Pace, self._options), {False: Pace(), True: Pace()})
        # Here the errors of compilation reach the user unchanged. The user's Python code need not
        # be safe to call from two threads.
        calls_host = self._compile(self._first)
        self._workers = cores() if in_parallel and not calls_host else 1
        self._show(ledger.results, ledger.is_finished)

        pool, settings = futures.ThreadPoolExecutor(self._workers, "jaxtr"), _settings()
        working: Any = []
        try:
            working += [pool.submit(self._work, settings) for _ in range(self._workers)]
            while futures.wait(working, _SECONDS_BETWEEN_SAVES).not_done and not ledger.is_closed:
                if saved is not None:
                    saved.save(ledger)
            for worker in futures.as_completed(working):
                worker.result()
        finally:
            ledger.close()
            pool.shutdown(wait=False)
            if saved is not None:
                saved.save(ledger)
            futures.wait(working, _SECONDS_TO_STOP)
            if self._bar is not None:
                self._bar.close()

    def results(self) -> Result:
        """Every run's result so far, as NumPy arrays and random keys."""
        self.ledger.close()
        return from_host(self.ledger.final_results(), self._first.result)

    def _compile(self, solver: Solver) -> bool:
        """By solving an empty piece. Returns whether the program calls Python."""
        piece, cursor = Piece(solver, np.zeros(0, int), self.ledger.rows), solver.new_cursor()
        # If sharded data make the cursor come back placed otherwise, that compiles once more.
        with self._clock.stopped():
            for _ in range(1 if self._clock.left() == math.inf else 2):
                cursor = piece.advance(Allowance(0, UNLIMITED), cursor)[-1]
        return piece.calls_host.content

    def _solver(self, in_full: bool) -> Solver:
        """The second stage is compiled only if some run reaches it."""
        if not in_full:
            return self._first
        with self._compiling:
            if self._full is None:
                with self._clock.stopped():
                    self._full = Solver(*self._operands, Options(*self._options, None), self._home)
                self._compile(self._full)
            return self._full

    def _work(self, settings: list[tuple[Any, Any]]) -> None:
        cursors: dict[bool, Any] = {}
        try:
            with contextlib.ExitStack() as stack:
                for setting, value in settings:
                    stack.enter_context(setting(value))
                while self._clock.left() > 0:
                    in_full, indices = self.ledger.take(self._size)
                    if indices is None:
                        continue
                    if not indices.size:
                        return
                    solver = self._solver(in_full)
                    cursor = cursors.pop(in_full, None) or solver.new_cursor()
                    piece = Piece(solver, indices, self.ledger.rows)
                    cursors[in_full] = self._solve(piece, cursor, self._paces[in_full])
        except BaseException:
            self.ledger.close()
            raise

    def _size(self, in_full: bool, rows_left: int) -> int:
        """About a slice's worth, and less towards the end, so that the workers finish together."""
        usual, least = self._paces[in_full].rows_per_slice(), self._lanes
        share = -(-rows_left // self._workers)
        if least > 1 and self._clock.left() == math.inf:
            least = max(least, min(ROWS_PER_LANE * least, share))
        size = min(usual, max(share // 2, usual // ROWS_PER_LANE))
        return min(max(size, least), self._first.room * self._first.devices)

    def _solve(self, piece: Piece, cursor: Any, pace: Pace) -> Any:
        is_open, is_unreached = np.ones((2, len(piece.indices)), bool)
        while is_open.any() and not self.ledger.is_closed:
            # Past the deadline a piece is seen through if it can be, so that no start is skipped.
            seconds = self._clock.left() + GRACE_SECONDS
            if seconds <= GRACE_SECONDS * (not is_unreached.any()):
                break
            began = time.perf_counter()
            found, work, cursor = piece.advance(pace.allowance(seconds), cursor)
            if self._relay and self._relay.error is not None:
                raise self._relay.error  # It has ended these runs, so they do not count.
            has_left = (found.nfev > 0) & (found.status != Status.RUNNING)
            is_open, is_unreached = is_open & ~has_left, is_unreached & (found.nfev == 0)
            if work:
                pace.note(work, int(has_left.sum()), time.perf_counter() - began)
            else:
                time.sleep(_IDLE_SECONDS)
            self._show(found, self.ledger.record(piece.indices, found))
        return cursor

    def _show(self, results: Result, finished: np.ndarray) -> None:
        if self._bar is not None:
            lowest = lowest_values(np, results.fun[finished], results.status[finished])
            self._bar.advance(finished.sum(), lowest)


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _settings() -> list[tuple[Any, Any]]:
    """The context managers that give another thread this one's settings, with their values."""
    settings: list[tuple[Any, Any]] = [(setting, setting.value) for setting in _SETTINGS]
    if not (mesh := jax.sharding.get_mesh()).empty:
        settings.append((jax.set_mesh, mesh))
    settings.append((jax.sharding.use_abstract_mesh, jax.sharding.get_abstract_mesh()))
    return [*settings, (jax.disable_jit, jax.config.values["jax_disable_jit"])]
