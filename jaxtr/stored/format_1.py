"""Format 1, which commit 5481312 released, and the way from it to format 2."""

import jax.numpy as jnp
import numpy as np

from jaxtr.stored.paths import Leaves, each, put, roots, take, under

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
_NEWTON_FROM = 1000  # Evaluations after which its `auto` took Newton steps.
_MERIT = 2.0  # Enough for some seven pairs that show no gain.


def migrate(stored: Leaves, fresh: Leaves) -> Leaves:
    """The leaves, with each solver state of this format as `format_2.migrate` reads it."""
    stored = dict(stored)
    for root in roots(stored, "check", "probed_at"):
        state, like = take(stored, *root), under(fresh, *root)
        _stop_test(state)
        _models(state, like)
        put(stored, state, *root)
    return stored


def _stop_test(state: Leaves) -> None:
    old = take(state, "check")
    for name in ("idle", "lowest_grad", "peak_grad", "first_value", "blocked"):
        put(state, take(state, "progress", name), "check", "stall", name)
    put(state, under(old, "extent"), "check", "probing", "variables", "extent")
    put(state, under(old, "went_back"), "check", "went_back")
    starting = each(lambda phase: phase == _START, under(old, "phase"))
    put(state, starting, "progress", "starting")
    lowest = under(state, "check", "stall", "lowest_grad")
    lowest = each(lambda starts, low: jnp.where(starts, jnp.inf, low), starting, lowest)
    put(state, lowest, "check", "stall", "lowest_grad")


def _models(state: Leaves, like: Leaves) -> None:
    """`auto` and the Gauss-Newton methods each kept in one model what now has two stages."""
    model, number = take(state, "model"), each(jnp.zeros_like, under(state, "steps"))
    _keep_diagonal_in_use(model)
    stages = [model]
    if evaluations := under(model, "evaluations"):
        stages = [under(model, "pairs")]
        if under(like, "model", "1", "forcing"):
            stages.append(under(model, "pairs", "diagonal"))
            stages[1] = {("diagonal", *path): leaf for path, leaf in stages[1].items()}
            put(stages[1], under(model, "forcing"), "forcing")
            number = each(lambda count: jnp.int32(count >= _NEWTON_FROM), evaluations)
    elif under(model, "strikes"):
        stages = [under(model, "gauss_newton")]
    elif under(model, "stiffness") and under(like, "stage"):  # `auto` was `newton`.
        stages, number = [under(like, "model", "0"), model], each(jnp.ones_like, number)
    if not under(like, "stage"):
        return put(state, stages[0], "model")
    _make_room_for_pairs(stages[0], under(like, "model", "0"))
    stages.append(under(like, "model", "1"))
    put(state, stages[0], "model", "0")
    put(state, stages[1], "model", "1")
    put(state, under(like, "stage"), "stage")
    put(state, number, "stage", "number")


def _keep_diagonal_in_use(model: Leaves) -> None:
    """It used every learnt diagonal. Today's must earn its place, so credit it with having done."""
    for prefix in (("diagonal",), ("pairs", "diagonal"), ("gauss_newton", "diagonal")):
        weight = [*under(model, *prefix, "weight").values()]
        pairs = under(model, *prefix, "pairs")
        merit = each(lambda pairs, like=weight: _MERIT * (pairs > 0).astype(like[0].dtype), pairs)
        put(model, merit, *prefix, "merit")


def _make_room_for_pairs(model: Leaves, like: Leaves) -> None:
    """Its `auto` kept 10 pairs in a ring. Put them in the same order into a longer one."""
    for path, count in under(model, "diagonal", "pairs").items():
        if ("along", *path) not in model or ("along", *path) not in like:
            return
        old, new = (side[("along", *path)].shape[-1] for side in (model, like))
        if new <= old:
            return
        # A ring's next slot is the count of pairs modulo its length.
        age = (np.asarray(count)[..., None] - 1 - np.arange(new)) % new
        source, kept = (np.asarray(count)[..., None] - 1 - age) % old, age < old
        for name, leaf in model.items():
            for axis in range({"s": 1, "y": 1, "along": 1, "inverse": 2}.get(name[0], 0)):
                rest = np.ndim(leaf) - source.ndim - axis
                shape = (*source.shape[:-1], *[1] * axis, new, *[1] * rest)
                leaf = np.take_along_axis(
                    np.asarray(leaf), source.reshape(shape), count.ndim + axis
                )
                model[name] = leaf = np.where(kept.reshape(shape), leaf, 0)
