"""Watching a run: `history`, `callback` and `progress`. Each adds nothing while it is off."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.core.part import part, static
from jaxtr.core.ranges import is_count
from jaxtr.core.result import History, blank_history, record
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping import loop
from jaxtr.driver.running.relay import Relay
from jaxtr.driver.running.step_bar import StepBar
from jaxtr.xla import words
from jaxtr.xla.transformations import is_plain_call

_LEFT_OUT: dict[str, Any] = dict.fromkeys(
    ("model", "radius_rule", "acceptance", "best", "progress", "check", "stage")
)


@part
class Observers:
    history: int = static(0)
    callback: Callable[[State], Any] | None = static(None)
    progress: bool = static(False)

    @staticmethod
    def checked(history: Any, callback: Any, progress: Any) -> "Observers":
        if not is_count(history, 0):
            raise ValueError(
                f"history is the number of trials to record, such as 1000; got {history!r}."
            )
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the state, got {callback!r}.")
        return Observers(int(history), callback, bool(progress))

    @contextlib.contextmanager
    def relayed(self) -> Iterator["Observers"]:
        """For a plain call: any callback shares the same code, and its exceptions are raised."""
        if self.callback is None or not is_plain_call():
            yield self
            return
        with _CallbackRelay.connected({"callback": _halts(self.callback)}) as relay:
            yield dataclasses.replace(self, callback=relay)

    def blank_history(self, state: State) -> History | None:
        return blank_history(state, self.history) if self.history else None

    def observer(
        self, goes_on: Callable[[State], Array], as_shown: Callable[[State], State]
    ) -> loop.Observer:
        """The function that the loop calls after each pass."""
        if not (self.history or self.callback or self.progress):
            return loop.unobserved
        bar = StepBar() if self.progress else None

        def observe(history: Any, before: State, after: State, trial: Any, live: Array) -> Any:
            if history is not None and trial is not None:
                history = record(history, before, after, trial, live)
            if self.callback is not None and trial is not None:
                due = live & (after.nit > before.nit)
                after = _consult(_halts(self.callback), after, as_shown(after), due)
            if bar is not None:
                shown = vectors.select(live, after, before)
                figures = shown.steps, shown.value, shown.grad_norm
                never = _on_host(
                    bar.show_if_open if trial is None else bar.show, goes_on(shown), *figures
                )
                # A pure callback whose result goes unused would be removed.
                after = after._replace(steps=after.steps + vectors.one_if(never))
            return history, after

        return observe


class _CallbackRelay(Relay):
    def __call__(self, state: State) -> bool:
        return self.call("callback", state, otherwise=True)


def _halts(callback: Callable[[State], Any]) -> Callable[[State], bool]:
    def ask(state: State) -> bool:
        try:
            answer = callback(state)
        except StopIteration:
            return True
        # Only a boolean stops the run, so a callback may end in `file.write(...)`.
        return isinstance(answer, bool | np.bool_ | np.ndarray | Array) and bool(
            np.asarray(answer).dtype == bool and answer
        )

    return ask


def _on_host(function: Callable[..., Any], flags: Array, *operands: Any) -> Array:
    """Call a Python function once for all lanes, and get a flag for each; None means False.

    `io_callback` cannot stand in a loop whose lanes end at different times.
    """
    leaves, structure = jax.tree.flatten(operands)
    dtypes, x64 = [leaf.dtype for leaf in leaves], jax.enable_x64.value

    def unpacked(leaf: Any, dtype: Any) -> np.ndarray:
        return words.unpack(leaf, dtype) if words.is_wide(dtype) else np.asarray(leaf)

    def call(flags: Any, *leaves: Any) -> np.ndarray:
        operands = jax.tree.unflatten(structure, map(unpacked, leaves, dtypes))
        with jax.enable_x64(x64):
            answer = function(np.asarray(flags), *operands)
        return np.broadcast_to(np.asarray(answer, bool), flags.shape)

    packed = (words.pack(leaf) if words.is_wide(leaf.dtype) else leaf for leaf in leaves)
    shape = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(call, shape, flags, *packed, vmap_method="broadcast_all")


def _consult(halts: Callable[[State], bool], state: State, shown: State, due: Array) -> State:
    def each_lane(due: np.ndarray, states: State) -> np.ndarray:
        halt = np.zeros(due.shape, bool)
        for lane in map(tuple, np.argwhere(due)):
            halt[lane] = halts(layout.thaw(jax.tree.map(lambda a, i=lane: a[i], states)))
        return halt

    halt = _on_host(each_lane, due, shown._replace(**_LEFT_OUT))
    stopped = halt & (state.status == Status.RUNNING)
    return state._replace(status=jnp.where(stopped, int(Status.CALLBACK), state.status))
