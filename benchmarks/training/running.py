"""One training loop for every optimiser, timed a few updates at a time."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.measuring import compile_cold, time_call
from benchmarks.training.tasks import Batch, Layers

CHUNK = 20  # Updates in one compiled call.


class Curve(NamedTuple):
    """A run, sampled after each chunk."""

    seconds: np.ndarray  # Without compilation.
    loss: np.ndarray  # On all the training data.
    layers: Layers  # At the end.
    compiling: float  # Seconds before the first update: `init`, tracing and compilation.

    def seconds_to(self, loss: float) -> float:
        return float(np.min(self.seconds[self.loss <= loss], initial=np.inf))


class Trainer:
    """Compiles the standard recipe once, and runs it from any start."""

    def __init__(self, opt: Any, loss: Callable[..., Any], data: Batch) -> None:
        self._opt, self._data = optax.with_extra_args_support(opt), jax.device_put(data)
        self._loss, self._full_loss = loss, jax.jit(loss)
        self._chunk: Any = None
        self._compiling = 0.0

    def run(self, layers: Layers, chunks: Iterable[Any], seconds: float = np.inf) -> Curve:
        """Train until the chunks or the seconds run out.

        A chunk holds the rows of each update's batch, or is None for the full batch.
        """
        chunks = iter(chunks)
        first = next(chunks)
        if self._chunk is None:
            self._compile(layers, first)
        carry = self._start(layers)
        jax.block_until_ready(self._chunk(self._chunk(carry, self._data, first), self._data, first))
        samples = [(0.0, float(self._full_loss(layers, **self._data)))]
        for rows in itertools.chain([first], chunks):
            after, spent = time_call(lambda c=carry, r=rows: self._chunk(c, self._data, r))
            if samples[-1][0] + spent > seconds:
                break
            carry = after
            samples.append((samples[-1][0] + spent, float(self._full_loss(carry[0], **self._data))))
        return Curve(*np.transpose(samples), carry[0], self._compiling)

    def _start(self, layers: Layers) -> Any:
        # The compiled chunk must take its own output, which has no weak types.
        carry = (layers, self._opt.init(layers))
        return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), carry)

    def _compile(self, layers: Layers, chunk: Any) -> None:
        jax.clear_caches()  # Or `init` would reuse what another optimiser compiled.
        carry, starting = time_call(lambda: self._start(layers))
        self._chunk, compiling = compile_cold(self._scan, carry, self._data, chunk)
        self._compiling = starting + compiling

    def _scan(self, carry: Any, data: Batch, chunk: Any) -> Any:
        def update(carry: Any, rows: Any) -> tuple[Any, None]:
            layers, state = carry
            batch = data if rows is None else {name: array[rows] for name, array in data.items()}
            if rows is None and optax.tree.get(state, "value") is not None:
                both = optax.value_and_grad_from_state(self._loss)(layers, state=state, **batch)
            else:
                both = jax.value_and_grad(self._loss)(layers, **batch)
            value, grad = both
            updates, state = self._opt.update(
                grad, state, layers, value=value, grad=grad, value_fn=self._loss, **batch
            )
            return (optax.apply_updates(layers, updates), state), None

        return jax.lax.scan(update, carry, chunk, length=CHUNK)[0]


def full_batches(updates: int) -> Iterable[None]:
    return itertools.repeat(None, updates // CHUNK)


def minibatches(seed: int, rows: int, size: int, epochs: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return np.concatenate([rng.permutation(rows) for _ in range(epochs)]).reshape(-1, CHUNK, size)
