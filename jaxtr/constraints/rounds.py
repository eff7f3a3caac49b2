"""The outer state machine. A round is a run of the loop with fixed weights and multipliers.

It stands in for the stop test, so every driver runs it, and all rounds share one program. A round
ends when the usual verdict says so, or sooner if its steps gain little beside the violation.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.namespaces import Namespace
from jaxtr.algebra.vectors import Vector
from jaxtr.constraints import lagrangian
from jaxtr.constraints.between import NEAR_ULPS, STALLS, Rounds, after_round
from jaxtr.core.objective import Objective
from jaxtr.core.protocols import Iterate, Trial
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stopping import records, watching
from jaxtr.stopping.choice import Criteria

_FIRST_PENALTY = 30.0  # For each √n, since one constraint may bear the pull on all n variables.
_RIPE = 1e-3  # Of the penalty on the violation, as a step's gain that is not worth following up.


@dataclasses.dataclass(frozen=True)
class Test(watching.Test):
    def start(self, state: State) -> records.Records:
        check, zeros = super().start(state), jnp.zeros_like(state.aux.c)
        zero, none = jnp.zeros_like(state.value), jnp.zeros((), jnp.int32)
        gtol = zero if self.gtol is None else jnp.asarray(self.gtol, zero.dtype)
        penalty = zero + _FIRST_PENALTY * vectors.size(check.origin) ** 0.5
        rounds = Rounds(
            **dict.fromkeys(("weights", "shifts", "last"), zeros),
            **dict.fromkeys(("penalty", "at_retreat"), penalty),
            **dict.fromkeys(("number", "stalls", "retreats"), none),
            **dict.fromkeys(("was_relaxed", "is_ripe"), none > 0),
            gain=zero + 1,
            units=zeros + 1,
            ceiling=zero + jnp.inf,
            gtol=gtol,
            home=check.origin,
            at_home=zeros + jnp.inf,
            extent=check.extent,
            review=check.review,
        )
        return check._replace(rounds=rounds)

    def is_new(self, state: State) -> Array:
        return super().is_new(state) & (state.check.rounds.number == 0)

    def view(self, objective: Objective, state: State) -> Objective:
        return lagrangian.weighted(objective, *state.check.rounds[:2])

    def watch(self, stage: int, before: State, state: State, trial: Trial, here: Iterate) -> Any:
        check, rounds = super().watch(stage, before, state, trial, here), before.check.rounds
        excess, is_new = jnp.abs(state.aux.excess), before.best.f == jnp.inf
        is_off = jnp.any(excess > NEAR_ULPS * self.criteria.eps * rounds.units)
        at_stake = jnp.sum(rounds.weights * excess**2).astype(trial.predicted.dtype)
        is_ripe = trial.accepted & ~trial.first & (trial.predicted < _RIPE * at_stake)
        is_ripe &= watching.is_whole(trial, before) & is_off & (rounds.stalls < STALLS)
        is_ripe |= ((rounds.number == 0) & trial.finite) | rounds.has_strayed(state.aux)
        is_met = check.is_met
        if self.criteria.has_last_word:
            is_met &= ~is_off
        # An attempt to leave along negative curvature has come to nothing.
        stands = state.status == Status.CONVERGED
        return check._replace(
            is_due=check.is_due | is_ripe | stands,
            is_met=is_met | stands,
            first_value=jnp.where(is_new, check.first_value + rounds.gain, check.first_value),
            first_grad=jnp.where(
                rounds.number > 0,
                jnp.maximum(check.first_grad, before.check.first_grad),
                check.first_grad,
            ),
            rounds=rounds._replace(is_ripe=is_ripe),
        )

    def judged(
        self, xp: Namespace, state: State, units: Vector, evaluate: Any, budget: Any
    ) -> State:
        return judged(xp, self.criteria, state, units, evaluate, budget)


def judged(
    xp: Namespace, criteria: Criteria, state: State, units: Vector, evaluate: Any, budget: Any
) -> State:
    """The state after the verdict on this round and, if that has ended it, on the constraints."""
    is_ripe, is_halted = state.check.rounds.is_ripe, state.status == Status.CALLBACK
    verify = functools.partial(
        watching.judged, xp, criteria, units=units, evaluate=evaluate, budget=budget
    )
    seen = xp.only_if(~is_ripe & (state.status != Status.CONVERGED), verify, state)
    left = budget - (seen.nfev - state.nfev)
    is_over = is_ripe | ((seen.status != Status.RUNNING) & (seen.status != Status.CALLBACK))
    seen = xp.only_if(is_over, lambda at: after_round(xp, criteria, at, evaluate, left), seen)
    status = xp.where(is_halted & (seen.status == Status.RUNNING), state.status, seen.status)
    return seen._replace(status=xp.like(status, state.status))
