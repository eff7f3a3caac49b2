"""Running a plain call as short slices of work.

Between slices Python sees Ctrl-C, reads the clock and draws progress. A slice ends between two
passes of the loop and the next runs the same compiled code, so slicing does not change the answer.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.core.state import State
from jaxtr.core.stepping.limits import UNLIMITED
from jaxtr.driver.running.step_bar import StepBar

SLICE_SECONDS = 0.2
_GROWTH = 8  # The speed of a few evaluations says little about that of many more.


class Allowance(NamedTuple):
    """Of evaluations and products, for one slice."""

    pause_after: Any  # No pass begins beyond it.
    cut_after: Any  # No inner solve goes on beyond it.


class Position(NamedTuple):
    stage: int  # That has work to do; −1 once the run has ended.
    work: int
    steps: int


def report(goes_on: Array, state: State) -> Array:
    """Inside `jit`: a `Position` as one array, which is one transfer to the host."""
    stage = jnp.where(goes_on, 0 if state.stage is None else state.stage.number, -1)
    return jnp.stack([stage.astype(jnp.int32), state.nfev + state.nhev, state.steps])


def read(report: Array) -> Position:
    return Position(*jax.block_until_ready(report).tolist())  # This wait hears Ctrl-C too.


def spans_processes(operands: Any, max_time: float | None) -> bool:
    """Then all must make the same calls, and no one process's clock may decide."""
    arrays = (leaf for leaf in jax.tree.leaves(operands) if isinstance(leaf, jax.Array))
    spans = not all(leaf.is_fully_addressable for leaf in arrays)
    if spans and max_time is not None:
        raise ValueError("max_time cannot span several processes. Use max_evaluations.")
    return spans


def run(
    advance: Callable[[Position, Allowance], tuple[Position, State]],
    at: Position,
    sizes: dict[int, int],
    max_time: float | None,
    progress: bool = False,
    first_size: int = 1,
) -> None:
    """Call `advance` until the run ends or the time is up.

    `sizes` remembers each stage's size of slice, so that the next quick solve is a single one.
    """
    bar, left, first_work = StepBar() if progress else None, max_time, at.work
    speed: float | None = None  # Work per second in this stage.
    while True:
        if left is not None and speed is None:
            advance(at, Allowance(0, UNLIMITED))  # Compile, off the clock.
        began, before = time.perf_counter(), at
        at, state = advance(at, _allowance(sizes.get(at.stage, first_size), speed, left))
        seconds = max(time.perf_counter() - began, 1e-9)

        speed = max(at.work - before.work, 1) / seconds
        size = min(speed * SLICE_SECONDS, _GROWTH * (at.work - first_work), UNLIMITED)
        sizes[before.stage] = max(int(size), 1)
        speed = speed if at.stage == before.stage else None
        left = None if left is None else left - seconds
        goes_on = at.stage >= 0 and (left is None or left > 0)
        if bar is not None:
            figures = (goes_on, at.steps, float(state.value), float(state.grad_norm))
            bar.show(*map(np.asarray, figures))
        if not goes_on:
            return


def _allowance(size: int, speed: float | None, seconds_left: float | None) -> Allowance:
    if seconds_left is None:
        return Allowance(size, UNLIMITED)
    if speed is None:
        return Allowance(1, UNLIMITED)
    affordable = speed * seconds_left
    # Products may be much cheaper than the work so far, and a step that is cut changes the run.
    cut_after = min(2 * affordable + speed * SLICE_SECONDS + 2, UNLIMITED)
    return Allowance(max(int(min(size, affordable)), 1), int(cut_after))
