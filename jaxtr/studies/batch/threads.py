"""A batch cut into pieces for host threads, since XLA runs a small solve on a single core.

One compiled program takes any piece up to a fixed capacity, so it serves any number of starts.
"""

import contextlib
import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.algebra.layout import PyTree, Static
from jaxtr.core.result import Result
from jaxtr.core.status import Status
from jaxtr.driver.compiling import compiled
from jaxtr.studies.batch import schedules
from jaxtr.studies.batch.pieces import ROWS_PER_LANE, Queue
from jaxtr.studies.batch.problem import Shared, calls_host, first_row
from jaxtr.studies.batch.rows import Rows, length
from jaxtr.studies.start_bar import StartBar

_MOST_ROWS = 1024
_PIECE_BYTES = 2**20
# If more than one in `_SELDOM` of the first runs need the second stage, the rest have it at once.
_PILOT_ROWS, _SELDOM = 16, 4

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


def solve_in_pieces(rows: Rows, shared: Shared, width: int, progress: bool) -> Result:
    """Every run's result. The second stage is compiled only if some run reaches it.

    Such a run is made again from its start, since keeping its state would weigh on all the others.
    """
    total = length(rows)
    bar, width = StartBar(total) if progress else None, min(width, total)
    stored = jax.tree.map(_to_host, rows)
    results: Any = None
    blank: Any = None

    def solve(chosen: np.ndarray, first_stage_only: bool) -> np.ndarray:
        """Solve these rows, and return those of them that need the second stage."""
        nonlocal results, blank
        if not chosen.size:
            return chosen
        some = jax.tree.map(lambda leaf: leaf[chosen], stored)
        found, blank = _solve_rows(some, rows, shared, (width, first_stage_only), bar)
        if results is None:
            results = jax.tree.map(lambda a: np.empty((total, *a.shape[1:]), a.dtype), found)
        for leaf, new in zip(*map(jax.tree.leaves, (results, found)), strict=True):
            leaf[chosen] = new
        return chosen[found.status == Status.RUNNING]

    everything = np.arange(total)
    if shared.settings.observers.callback is not None:  # It must see each step once.
        solve(everything, False)
    else:
        pilot, rest = np.split(everything, [max(_PILOT_ROWS, width)])
        again = solve(pilot, True)
        rest = rest if _SELDOM * again.size > pilot.size else solve(rest, True)
        solve(np.concatenate([again, rest]), False)
    place = blank.status.sharding if blank.status.committed else None
    return jax.tree.map(_like, jax.device_put(results, place), blank)


def _solve_rows(
    stored: Rows, rows: Rows, shared: Shared, options: tuple[int, bool], bar: StartBar | None
) -> tuple[Result, Result]:
    """The results of the rows on the host, and a piece of results as the program returns them."""
    total, width = length(stored), options[0]
    room = _capacity(sum(leaf[:1].nbytes for leaf in jax.tree.leaves(stored)), width)
    shared = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, shared)
    program = compiled.prepared(_solve_piece, shared, Static(options))

    def solve(first: int, count: int) -> tuple[Result, Static]:
        def cut(leaf: np.ndarray, like: Any) -> Any:
            piece = np.zeros((room, *leaf.shape[1:]), leaf.dtype)
            piece[:count] = leaf[first : first + count]
            return _like(piece, like)

        return program(jax.tree.map(cut, stored, rows), np.int32(count))

    # An empty piece compiles the program, here, where errors reach the user unchanged.
    blank, has_callbacks = solve(0, 0)
    results = jax.tree.map(
        lambda leaf: np.empty((total, *leaf.shape[1:]), leaf.dtype), jax.tree.map(_to_host, blank)
    )
    settings = [(setting, setting.value) for setting in _SETTINGS]

    # The user's Python code need not be safe to call from two threads.
    workers = 1 if has_callbacks.content else cores()
    queue = Queue(total, workers, width, length(blank))

    def work() -> None:
        with contextlib.ExitStack() as stack:
            stack.callback(queue.close)  # After an error or an interrupt, no more pieces begin.
            for setting, value in settings:
                stack.enter_context(setting(value))
            for first, count in queue.pieces():
                piece = jax.block_until_ready(jax.tree.leaves(solve(first, count)[0]))
                for leaf, new in zip(jax.tree.leaves(results), piece, strict=True):
                    leaf[first : first + count] = _to_host(new)[:count]
                if bar is not None:
                    bar.advance(np.sum(results.status[first : first + count] != Status.RUNNING))

    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxtr")
    try:
        others = [pool.submit(work) for _ in range(min(workers, total) - 1)]
        work()
        for other in others:
            other.result()
    finally:
        pool.shutdown(wait=False)  # An interrupt does not wait for the pieces under way.
    return results, blank


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _capacity(row_bytes: int, width: int) -> int:
    least = 1 if width == 1 else ROWS_PER_LANE * width
    return max(least, min(_MOST_ROWS, _PIECE_BYTES // max(row_bytes, 1)))


def _solve_piece(
    shared: Shared, options: Static, rows: Rows, count: Array
) -> tuple[Result, Static]:
    schedule = schedules.plan(shared, rows, *options.content)
    # A history or an auxiliary output can make a result far larger than its start.
    whole = jax.eval_shape(shared.finished, first_row(rows), schedule.result)
    size = sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(whole))
    rows = jax.tree.map(lambda leaf: leaf[: _capacity(size, options.content[0])], rows)
    results = jax.vmap(shared.finished)(rows, schedule.run(rows, count, None))
    return results, Static(calls_host(schedule.jaxpr))


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _to_host(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _like(data: Any, like: Any) -> PyTree:
    """Undo what `_to_host` does to random keys."""
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(like)) if _is_key(like) else data
