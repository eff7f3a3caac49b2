"""The form that each of the stop tests takes."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.protocols import Iterate, Proposal, Trial
from jaxtr.core.state import State

# What the next pass evaluates. The method chooses the first two, and a stop test the others.
STEP = 0  # An ordinary trial.
ESCAPE = 1  # A trial along negative curvature of the exact Hessian.
PROBE = 2  # x + shift, to see how the gradient responds.
DIFFERENCE = 3  # x + shift, for a product with the Hessian by a difference of gradients.
MOVE = 4  # A point that becomes the iterate without being judged.
RECHECK = 5  # x itself, which is stationary, for the next stage to judge its curvature.
RAY = 6  # A point far from x, to see whether f rises there.


class Pass(NamedTuple):
    """The pass that has just been made."""

    before: State
    trial: Trial
    here: Iterate  # The iterate after it.
    stuck: Array  # The run has gone too long without progress.
    cause: Array  # The `Status` that would best explain that.

    @property
    def cut_short(self) -> Array:
        """Whether the radius limited the step. Subproblems reach the boundary only roughly."""
        return self.trial.length >= 0.75 * self.before.radius


class Examiner(Protocol):
    """One of the tests that `CombinedTest` applies in turn. Each may overrule those before it."""

    def propose(self, state: State, at: Iterate, proposal: Proposal) -> Proposal:
        """The proposal so far, or in one of this test's phases its own."""

    def examine(self, state: State, last: Pass) -> State:
        """The state with this test's `status`, and the phase that it wants next."""


def updated(state: State, status: Array, **fields: Any) -> State:
    """The state with a new status, and new fields in its `Check`."""
    check = state.check._replace(**fields)
    check = check._replace(phase=check.phase.astype(jnp.int32), cause=check.cause.astype(jnp.int32))
    return state._replace(status=status.astype(jnp.int32), check=check)


def own_point(proposal: Proposal, wanted: Array, x: Vector, imposed: Array | bool) -> Proposal:
    return proposal._replace(
        x=vectors.select(wanted, x, proposal.x),
        own=proposal.own | wanted,
        imposed=proposal.imposed | imposed,
    )
