"""A plain call: threads take pieces of the rows in order, and solve them in short slices.

XLA runs a small solve on a single core, hence the threads. Between slices each looks at the clock.
The calling thread only waits and saves, so Ctrl-C never finds it in the middle of an entry.
"""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import numpy as np

from jaxtr.core.result import Result
from jaxtr.core.status import Status
from jaxtr.core.stepping.limits import UNLIMITED
from jaxtr.driver.running.slices import Allowance
from jaxtr.studies.batch import alarm
from jaxtr.studies.batch.ledger import Ledger
from jaxtr.studies.batch.pace import GRACE_SECONDS, Clock, Pace
from jaxtr.studies.batch.pieces import ROWS_PER_LANE, Options, Piece, Solver
from jaxtr.studies.batch.problem import Shared
from jaxtr.studies.batch.rows import Rows, from_host, length, to_host
from jaxtr.studies.start_bar import StartBar, lowest_values

_WAKE_SECONDS = 0.05  # A signal that reaches another thread does not end a wait.
_SECONDS_TO_STOP = 0.5  # How long an interrupt waits for the slices under way.
_IDLE_SECONDS = 0.002  # After a slice that could afford no pass.
_LEAST_PART = 16  # For less than this part of a slice, a piece is not worth its call.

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
    """The workers of one study."""

    def __init__(self, rows: Rows, shared: Shared, options: Options) -> None:
        shared = jax.tree.map(_on_device, shared)
        self.options, self._closed = options, threading.Event()
        if options.on_one_cpu:
            shared = shared._replace(alarm=alarm.number_for(self._closed, shared.problem.function))
        self._operands, self._relay = (shared, rows, options), shared.settings.observers.callback
        # A callback must see each step once, so then no run is made again for its second stage.
        self._first = Solver(*self._operands, None if self._relay else 0)
        self._lanes = options.width * self._first.devices
        has_pilot = self._first.has_stages and not self._relay
        self._full: Solver | None = None if has_pilot else self._first
        self._compiling = threading.Lock()
        stored, pilot = jax.tree.map(to_host, rows), self._lanes if has_pilot else None
        self.ledger = Ledger(stored, self._first.result, pilot, self._closed)

    def solve(self, seconds: float | None, progress: bool, meanwhile: Callable[[], None]) -> None:
        """Fill the ledger in, until the rows or the time are used up. It is then closed."""
        ledger = self.ledger
        ledger.open()
        self._clock, self._bar = Clock(seconds), StartBar(length(ledger.rows)) if progress else None
        # As for `minimize`, a quick study is quick from its first slice on, the next time.
        notes = self._first.notes if seconds is None else {}
        self._paces = notes.setdefault(Pace, {False: Pace(), True: Pace()})
        self._compile(self._first)
        # The user's Python code need not be safe to call from two threads.
        self._workers = cores() if self.options.on_one_cpu and not self._first.calls_host else 1
        self._workers = min(self._workers, length(ledger.rows))
        self._show(ledger.results, ledger.is_finished)

        pool, settings = futures.ThreadPoolExecutor(self._workers, "jaxtr"), _settings()
        working: Any = []
        try:
            working += [pool.submit(self._work, settings) for _ in range(self._workers)]
            while (waiting := futures.wait(working, _WAKE_SECONDS)).not_done:
                for worker in waiting.done:
                    worker.result()
                meanwhile()
            for worker in working:
                worker.result()
        finally:
            ledger.close()
            pool.shutdown(wait=False)
            futures.wait(working, _SECONDS_TO_STOP)
            if self._bar is not None:
                self._bar.close()

    def results(self) -> Result:
        """Every run's result so far, as NumPy arrays and random keys."""
        return from_host(self.ledger.final_results(), self._first.result)

    def _compile(self, solver: Solver) -> None:
        """By solving an empty piece, once for all threads and off the clock."""
        is_timed = self._clock.left() < math.inf
        if solver.calls_host is not None and not is_timed:
            return
        with self._clock.stopped():
            piece = Piece(solver, np.zeros(0, int), self.ledger.rows)
            # If sharded data make the cursor come back placed otherwise, that compiles once more.
            for _ in range(2 if is_timed else 1):
                piece.advance(Allowance(0, UNLIMITED))
            piece.release()

    def _solver(self, in_full: bool) -> Solver:
        """The second stage is compiled only if some run reaches it."""
        if not in_full:
            return self._first
        with self._compiling:
            if self._full is None:
                with self._clock.stopped():
                    self._full = Solver(*self._operands, None)
                self._compile(self._full)
            return self._full

    def _work(self, settings: list[tuple[Any, Any]]) -> None:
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
                    piece = Piece(self._solver(in_full), indices, self.ledger.rows)
                    self._solve(piece, self._paces[in_full])
                    piece.release()
        except BaseException:
            self.ledger.close()
            raise

    def _size(self, in_full: bool, rows_left: int) -> int:
        """About a slice's worth, and less towards the end, so that the workers finish together."""
        usual, least = self._paces[in_full].rows_per_slice(), self._lanes
        share = -(-rows_left // self._workers)
        if least > 1 and self._clock.left() == math.inf:
            least = max(least, min(ROWS_PER_LANE * least, share))
        size = min(usual, share, max(share // 2, usual // _LEAST_PART))
        return min(max(size, least), self._first.room * self._first.devices)

    def _solve(self, piece: Piece, pace: Pace) -> None:
        is_open, is_unreached = np.ones((2, len(piece.indices)), bool)
        while is_open.any():
            # Past the deadline a piece is seen through if it can be, so that no start is skipped.
            seconds = self._clock.left() + GRACE_SECONDS
            if seconds <= GRACE_SECONDS * (not is_unreached.any()):
                break
            began = time.perf_counter()
            found, work = piece.advance(pace.allowance(seconds))
            if self._relay and self._relay.error is not None:
                self.ledger.close()  # The callback's error has ended these runs, so they are void.
            if self._closed.is_set():
                break
            has_left = (found.nfev > 0) & (found.status != Status.RUNNING)
            is_open, is_unreached = is_open & ~has_left, is_unreached & (found.nfev == 0)
            if work:
                pace.note(work, int(has_left.sum()), time.perf_counter() - began)
            else:
                time.sleep(_IDLE_SECONDS)
            self._show(found, self.ledger.record(piece.indices, found))

    def _show(self, results: Result, finished: np.ndarray) -> None:
        if self._bar is not None:
            lowest = lowest_values(np, results.fun[finished], results.status[finished])
            self._bar.advance(finished.sum(), lowest)


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_device(leaf: Any) -> Any:
    """Data are copied to the device once, not for each slice."""
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf


def _settings() -> list[tuple[Any, Any]]:
    """The context managers that give another thread this one's settings, with their values."""
    settings: list[tuple[Any, Any]] = [(setting, setting.value) for setting in _SETTINGS]
    if not (mesh := jax.sharding.get_mesh()).empty:
        settings.append((jax.set_mesh, mesh))
    # For JAX 0.10, even an empty mesh would be a reason to compile again.
    if not (abstract := jax.sharding.get_abstract_mesh()).empty:
        settings.append((jax.sharding.use_abstract_mesh, abstract))
    return [*settings, (jax.disable_jit, jax.config.values["jax_disable_jit"])]
