"""Format 2, which commit 04f4d7b released, and the way from it to today's layout."""

import jax.numpy as jnp

from jaxtr.stored.paths import Leaves, each, put, roots, take, under

# Classes that its pickles name and that are gone, with their fields.
RETIRED = {
    "jaxtr.core.state.Progress": "starting at_best peak_value longest",
    "jaxtr.stopping.default.Probing": (
        "failed_at retried_at probed_at start_size lowest_pull variables series survey ray"
    ),
    "jaxtr.stopping.probe.Series": "number standing response",
    "jaxtr.stopping.records.Check": (
        "phase shift escapes went_back handed_on stall probing curvature stretch spare cause "
        "magnification"
    ),
    "jaxtr.stopping.runaway.Ray": "point ahead rise travel base margin",
    "jaxtr.stopping.runaway.Survey": "energy size outward inward travel is_swamped",
    "jaxtr.stopping.saddle.Search": "rr pp scale stiffest softest differences by_size found",
    "jaxtr.stopping.stall.Stall": "idle improved_at lowest_grad peak_grad first_value blocked",
    "jaxtr.stopping.stretch.Stretch": (
        "began_at lowest_value lowest_grad setbacks gain fruitless strikes jumps noises first_grad"
    ),
    "jaxtr.stopping.variables.Variables": "extent marks peak_gain",
}
# Those that are now in another module.
MOVED = {"jaxtr.core.stages.Staged": "jaxtr.core.stepping.stages"}


def migrate(stored: Leaves, fresh: Leaves) -> Leaves:
    """The leaves, with each solver state of this format among them in today's layout.

    The records carry over, and a check that was under way begins again. It kept no x₀, so that of
    the fresh state stands in.
    """
    stored = dict(stored)
    for root in roots(stored, "check", "stall"):
        state, like = take(stored, *root), under(fresh, *root)
        check, progress = take(state, "check"), take(state, "progress")
        for name in ("check", "progress"):
            put(state, under(like, name), name)
        for name in ("starting", "at_best"):
            put(state, under(progress, name), "progress", name)
        for name in ("idle", "lowest_grad", "first_value", "blocked"):
            put(state, under(check, "stall", name), "check", name)
        for name in ("went_back", "handed_on", "cause"):
            put(state, under(check, name), "check", "review", name)
        put(state, under(check, "stall", "peak_grad"), "check", "first_grad")
        put(state, under(check, "stretch", "first_grad"), "check", "first_grad")
        put(state, under(progress, "longest"), "check", "longest")
        put(state, under(check, "probing", "variables", "extent"), "check", "extent")
        put(state, under(check, "magnification"), "check", "magnification")
        put(state, under(state, "stage", "number"), "stage", "last")
        for name in ("is_due", "is_met", "at_rest"):
            put(state, each(jnp.zeros_like, under(like, "check", name)), "check", name)
        put(stored, state, *root)
    return stored
