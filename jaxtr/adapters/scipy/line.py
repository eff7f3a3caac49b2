"""Questions from compiled code, answered on the caller's thread.

Products with the Hessian are needed in the middle of a pass. JAX would run a callback for them with
subnormals flushed and perhaps on another thread, and could not carry its exceptions. So the
compiled code runs on a worker thread, and waits there while the caller's thread answers.
"""

import itertools
import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.xla import words

T = TypeVar("T")

# Compiled code takes a line's number as an operand, so one program serves every call.
_open: dict[int, "Line"] = {}
_numbers = itertools.count()


class Line:
    """A context in which `function` answers `ask`. Once it has been left, every answer is NaN."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.number = np.int32(next(_numbers) % 2**31)
        self._function, self._worker = function, ThreadPoolExecutor(1, "jaxtr")
        self._questions: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        _open[int(self.number)] = self
        return self

    def __exit__(self, *_: Any) -> None:
        del _open[int(self.number)]
        self._answers.put(np.nan)  # After an exception the worker may still be waiting.
        self._worker.shutdown(wait=False)

    def serve(self, work: Callable[..., T], *operands: Any) -> T:
        """`work(*operands)`, with an answer to each question that it asks."""
        device = jax.config.values["jax_default_device"]

        def in_float64() -> T:
            with jax.enable_x64(True), jax.default_device(device):
                return jax.block_until_ready(work(*operands))

        future = self._worker.submit(in_float64)
        future.add_done_callback(lambda _: self._questions.put(None))
        while (question := self._questions.get()) is not None:
            self._answers.put(self._function(*question))
        return future.result()

    def wait_for_answer(self, question: list[np.ndarray]) -> Any:
        self._questions.put(question)
        return self._answers.get()


def ask(number: Array, size: int, *operands: Any) -> Array:
    """Inside `jit`: `size` numbers from a line's function. Under `vmap` it gets a leading axis."""

    def answer(number: Any, *packed: Any) -> np.ndarray:
        arrays = [words.unpack(operand, np.float64) for operand in packed]
        numbers = np.full((*np.broadcast_shapes(*(a.shape[:-1] for a in arrays)), size), np.nan)
        if line := _open.get(np.asarray(number).item()):
            numbers[...] = line.wait_for_answer(arrays)
        return numbers[..., None].view(np.uint32)

    output = jax.ShapeDtypeStruct((size, 2), jnp.uint32)
    packed = map(words.pack, operands)
    answered = jax.pure_callback(answer, output, number, *packed, vmap_method="expand_dims")
    return lax.bitcast_convert_type(answered, jnp.float64)
