"""`max_time` for a study: the same limit on work for every run, as high as the time allows.

Runs cannot be paused, since their states would take too much memory. So the study is made with a
low limit to measure its speed, and then again with the limit that fits in the time left.
"""

import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxtr.core.result import Result
from jaxtr.core.status import Status

T = TypeVar("T")

_FIRST_LIMIT = 8
_SHARE_OF_TIME_LEFT = 0.8  # Later evaluations may cost more than the first.
_LEAST_GAIN = 1.5  # For less, another round would mostly repeat the last.


def within(
    seconds: float, most_work: int, solve: Callable[[int], tuple[Result, T]]
) -> tuple[Result, T]:
    """What `solve(limit)` returns for the highest limit that was tried."""
    output = jax.block_until_ready(solve(1))  # Compile, off the clock.
    limit, deadline = min(_FIRST_LIMIT, most_work), time.perf_counter() + seconds
    while (began := time.perf_counter()) < deadline:
        output = jax.block_until_ready(solve(limit))
        now = time.perf_counter()
        gain = _SHARE_OF_TIME_LEFT * (deadline - now) / max(now - began, 1e-9)
        unfinished = np.any(np.asarray(output[0].status) == Status.STEP_LIMIT)
        if not unfinished or limit == most_work or gain < _LEAST_GAIN:
            break
        limit = min(int(limit * gain), most_work)
    return output
