"""Two further tries that a run gets, once each, before its end is accepted."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.core.protocols import Iterate, Proposal
from jaxtr.core.state import State, hand_over, start_parts_again
from jaxtr.core.status import Status
from jaxtr.core.stepping.trial import rounding_of
from jaxtr.stopping import stall
from jaxtr.stopping.check import MOVE, STEP, Pass, updated


@dataclasses.dataclass(frozen=True)
class GoBack:
    """A nonmonotone step may have climbed into a worse basin. Then return to the best point."""

    after_success: bool
    after_stall: bool
    eps: float

    def propose(self, state: State, at: Iterate, proposal: Proposal) -> Proposal:
        wanted = state.progress.starting & (state.check.phase == MOVE)
        x = vectors.select(wanted, layout.to_vector(state.best.x), proposal.x)
        return proposal._replace(x=x, own=proposal.own & ~wanted)

    def examine(self, state: State, last: Pass) -> State:
        status, peak, height = state.status, state.progress.peak_value, state.value - state.best.f
        converged = (status == Status.CONVERGED) & (height > rounding_of(peak, self.eps))
        # After a stall, go back only from clearly above the best point and from below the start.
        # Otherwise the restart would end in the same place.
        stalled = (
            _has_stalled(state)
            & (height > self.eps**0.5 * peak)
            & (state.value < state.check.stall.first_value)
        )
        wanted = (converged & self.after_success) | (stalled & self.after_stall)
        wanted &= ~state.check.went_back
        return updated(
            start_parts_again(state, wanted),
            jnp.where(wanted, Status.RUNNING, status),
            phase=jnp.where(wanted, MOVE, state.check.phase),
            stall=stall.renewed(state.check.stall, wanted),
            went_back=state.check.went_back | wanted,
        )


@dataclasses.dataclass(frozen=True)
class SecondOpinion:
    """Where one stage's model gets no further, the next stage's may."""

    following: int

    def propose(self, state: State, at: Iterate, proposal: Proposal) -> Proposal:
        return proposal

    def examine(self, state: State, last: Pass) -> State:
        wanted = last.stuck & (_has_stalled(state) | (state.status == Status.NON_FINITE))
        wanted &= ~(state.check.handed_on | state.check.stretch.futile)
        return updated(
            hand_over(state, wanted, self.following),
            jnp.where(wanted, Status.RUNNING, state.status),
            phase=jnp.where(wanted, STEP, state.check.phase),
            stall=stall.renewed(state.check.stall, wanted),
            handed_on=state.check.handed_on | wanted,
        )


def _has_stalled(state: State) -> Array:
    return (state.status == Status.STALLED) | (state.status == Status.PRECISION_LIMIT)
