"""The stop tests' state, and what it says of each variable once the run has ended.

All tests share one layout, so that a run that began under one may go on under another.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.diagnosis import Cause, Findings
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stopping import default, probe, runaway, variables
from jaxtr.stopping.magnify import Magnification
from jaxtr.stopping.saddle import Search
from jaxtr.stopping.stall import Stall
from jaxtr.stopping.stretch import Stretch

_SHARE = 0.1  # Of the way that x has run, or of the whole decrease, which is worth naming.


class Check(NamedTuple):
    phase: Array
    shift: Vector
    escapes: Array  # Rejected trials in a row in the ESCAPE phase.
    went_back: Array  # Whether the run has started again from its best point.
    handed_on: Array  # Whether a stage has stalled and left the run to the next.
    stall: Stall
    probing: default.Probing
    curvature: Search | None  # None unless the method has stages.
    stretch: Stretch
    # `Runaway` keeps an earlier iterate here. Once that test has passed, `Differences` may use it.
    spare: Vector
    cause: Array  # A `Cause`.
    magnification: Magnification | None  # None unless the objective has residuals.


def findings(state: State) -> Findings:
    """What the default test has found out."""
    probing, past = state.check.probing, state.check.probing.variables
    was_moved = runaway.is_on_level_ground(state)
    far, much = _SHARE * jnp.minimum(probing.survey.travel, 1), _SHARE * runaway.gained(state)

    def runs_off(x: Array, g: Array, faded: Array, anchor: Array, extent: Array) -> Array:
        return faded | (was_moved & (jnp.abs(x - anchor) > far * extent)) | (-g * x > much)

    x, grad = layout.to_vector(state.x), layout.gradient_to_vector(state.grad)
    faded = probe.running_off(probing.series, past)
    running = map(runs_off, x, grad, faded, state.check.spare, past.extent)
    blocked = state.status == Status.NON_FINITE
    blocking = (leaf & blocked for leaf in variables.without_gradient(past))
    return Findings(
        state.check.cause,
        _factor(state),
        flat=default.flat(state),
        at_fault=vectors.select(
            state.check.cause == Cause.RUNAWAY, tuple(running), tuple(blocking)
        ),
    )


def no_findings(state: State) -> Findings:
    nowhere = tuple(jnp.zeros_like(leaf, bool) for leaf in layout.to_vector(state.x))
    return Findings(state.check.cause, _factor(state), nowhere, nowhere)


def _factor(state: State) -> Array | None:
    return None if state.check.magnification is None else state.check.magnification.factor
