"""Format 1, which commit 5481312 released, and the way from it to today's layout."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxtr.stored.paths import Leaves, put, take, under

# Classes that its pickles name and that are gone, with their fields.
RETIRED = {
    "jaxtr.core.probe.Ladder": "rung spent",
    "jaxtr.core.progress.Progress": (
        "idle improved_at lowest_grad peak_grad first_value peak_value longest blocked at_best"
    ),
    "jaxtr.core.stopping.Check": (
        "phase attempts probed_at retried_at went_back start_size extent ladder"
    ),
    "jaxtr.parts.handover.HandoverState": "pairs forcing evaluations",
    "jaxtr.parts.newton_finish.FinishState": "gauss_newton strikes",
}
# Those that are now in another module.
MOVED = {
    "jaxtr.adapters.optax_state.OptaxState": "jaxtr.adapters.optax.state",
    "jaxtr.adapters.pace.Pace": "jaxtr.adapters.optax.pace",
    "jaxtr.api.study.Minimum": "jaxtr.studies.study",
    "jaxtr.api.study.Study": "jaxtr.studies.study",
    "jaxtr.core.layout.Static": "jaxtr.algebra.layout",
}

_START = 0  # Its phase for the evaluation of a start.
_STEP, _MOVE = 0, 4  # Today's phases.
_NEWTON_FROM = 1000  # Evaluations after which its `auto` took Newton steps.


def migrate(stored: Leaves, fresh: Leaves) -> Leaves:
    """The leaves, with each solver state of this format among them in today's layout."""
    stored = dict(stored)
    roots = {
        path[:depth]
        for path in stored
        for depth in range(len(path))
        if path[depth : depth + 2] == ("check", "probed_at")
    }
    for root in roots:
        state, like = take(stored, *root), under(fresh, *root)
        _stop_test(state, like)
        _models(state, like)
        put(stored, state, *root)
    return stored


def _stop_test(state: Leaves, like: Leaves) -> None:
    """The records carry over. A check that was under way begins again."""
    old = take(state, "check")
    put(state, under(like, "check"), "check")
    for name in ("idle", "improved_at", "lowest_grad", "peak_grad", "first_value", "blocked"):
        put(state, take(state, "progress", name), "check", "stall", name)
    put(state, under(old, "probed_at"), "check", "probing", "failed_at")
    for name in ("retried_at", "start_size", "extent"):
        put(state, under(old, name), "check", "probing", name)
    phase, went_back = under(old, "phase"), under(old, "went_back")
    put(state, went_back, "check", "went_back")
    put(state, _each(lambda phase: phase == _START, phase), "progress", "starting")
    lowest = under(state, "check", "stall", "lowest_grad")
    lowest = _each(lambda phase, low: jnp.where(phase == _START, jnp.inf, low), phase, lowest)
    put(state, lowest, "check", "stall", "lowest_grad")
    put(state, _each(jnp.zeros_like, phase), "check", "escapes")

    def todays_phase(phase: Any, went_back: Any) -> Any:
        return jnp.where((phase == _START) & went_back, _MOVE, _STEP).astype(jnp.int32)

    put(state, _each(todays_phase, phase, went_back), "check", "phase")


def _models(state: Leaves, like: Leaves) -> None:
    """`auto` and the Gauss-Newton methods each kept in one model what now has two stages."""
    model, zero = take(state, "model"), _each(jnp.zeros_like, under(state, "steps"))
    second: Leaves = {}
    first, number = model, zero
    if evaluations := under(model, "evaluations"):
        first = under(model, "pairs")
        put(second, under(model, "forcing"), "forcing")
        put(second, under(first, "diagonal"), "diagonal")
        number = _each(lambda count: jnp.int32(count >= _NEWTON_FROM), evaluations)
    elif under(model, "strikes"):
        first = under(model, "gauss_newton")
    if not under(like, "stage"):
        return put(state, first, "model")
    put(state, first, "model", "0")
    put(state, under(like, "model", "1") | second, "model", "1")
    put(state, under(like, "stage"), "stage")
    put(state, number, "stage", "number")


def _each(function: Callable[..., Any], *fields: Leaves) -> Leaves:
    """Apply a function to fields that are one array each, perhaps in a wrapper such as Flax's."""
    return {path: function(*(field[path] for field in fields)) for path in fields[0]}
