"""The stop test that the loop is given: the chosen test, and safeguards that suit the method."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.diagnosis import Findings
from jaxtr.core.method import TrustRegion, is_exact
from jaxtr.core.objective import Objective
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Iterate, Proposal, Trial
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping.box import Box
from jaxtr.stopping import default, magnify, runaway, saddle, stall, stretch, tolerance
from jaxtr.stopping.check import ESCAPE, STEP, Examiner, Pass, updated
from jaxtr.stopping.records import Check, findings, no_findings
from jaxtr.stopping.retry import GoBack, SecondOpinion


@part
class Stopping:
    """The user's choice of test; with no field set, the default."""

    gtol: Scalar | None = None
    stop: Callable[[State], Array] | None = static(None)
    xtol: Scalar | None = None
    ftol: Scalar | None = None

    def build(
        self,
        objective: Objective,
        x: Any,
        method: TrustRegion,
        box: Box | None,
        following: int | None,
    ) -> "CombinedTest":
        """The test for one stage of a run. `following` is the next stage, if there are several."""
        coarsest = (jnp.finfo(leaf.dtype).eps for leaf in layout.variables(x))
        eps = tuple(max(float(each), objective.eps) for each in coarsest)
        # A paper's method is left as published, and `stop` is the user's last word on success.
        is_ours, verifies, patience = not method.padded_ratio, self.stop is None, method.patience
        examiners: list[Examiner] = []
        is_default = self.xtol is not None or (self.gtol is None and self.stop is None)
        patience = patience if is_default else max(patience, tolerance.PATIENCE)
        if is_default:
            examiners.append(default.DefaultTest(eps, self.xtol, is_ours, box))
            examiners.append(runaway.Runaway(max(eps), isinstance(objective, ResidualObjective)))
        if self.gtol is not None or self.stop is not None:
            examiners.append(tolerance.UserTest(self.gtol, self.stop, not is_default))
            examiners += [tolerance.Jitter(eps)] if is_ours and not is_default else []
        if verifies and is_exact(method):
            examiners.append(saddle.Escape())
        elif verifies and following is not None:
            examiners.append(saddle.Differences(method.model, max(eps), box, following))
        if verifies or is_ours:
            examiners.append(GoBack(verifies, is_ours, max(eps)))
        if following is not None:
            examiners.append(SecondOpinion(following))
        if self.ftol is not None:
            examiners.append(stretch.LittleGain(self.ftol))
        is_free_of_units = self.gtol is None and self.stop is None
        magnifies = is_free_of_units and isinstance(objective, ResidualObjective)
        is_staged = following is not None
        return CombinedTest(examiners, patience, objective.eps, max(eps), is_staged, magnifies)


@dataclasses.dataclass(frozen=True)
class CombinedTest:
    examiners: list[Examiner]
    patience: int
    value_eps: float
    eps: float  # The coarsest precision, of f or of any variable.
    is_staged: bool
    magnifies: bool

    def init(self, at: Iterate) -> Check:
        zero, shift = jnp.zeros((), jnp.int32), vectors.zeros_like(at.x)
        search = saddle.blank_search(at.x) if self.is_staged else None
        records = stall.start(at.value, at.grad_norm)
        parts = (records, default.start(at.x), search, stretch.start(at.value, at.grad_norm))
        rest = (shift, zero, magnify.start(at.objective))
        return Check(zero + STEP, shift, zero, zero > 0, zero > 0, *parts, *rest)

    def restart(self, state: State) -> Check:
        zero = jnp.zeros((), jnp.int32)
        return state.check._replace(
            phase=zero + STEP,
            escapes=zero,
            went_back=zero > 0,
            handed_on=zero > 0,
            stall=stall.start(state.value, state.grad_norm),
            probing=default.start(layout.to_vector(state.x), state.check.probing),
            stretch=stretch.start(state.value, state.grad_norm),
            cause=zero,
            magnification=magnify.undone(state.check.magnification),
        )

    def view(self, objective: Objective, state: State) -> Objective:
        if self.magnifies and isinstance(objective, ResidualObjective):
            return magnify.applied(objective, state.check.magnification.factor)
        return objective

    def is_stepping(self, state: State) -> Array:
        return state.check.phase == STEP

    def is_checking(self, state: State) -> Array:
        return ~self.is_stepping(state) & (state.check.escapes == 0)

    def propose(self, state: State, at: Iterate, by_method: Callable[..., Proposal]) -> Proposal:
        phase = state.check.phase
        proposal = by_method(phase <= ESCAPE, self._has(saddle.Escape) and phase == ESCAPE)
        for examiner in self.examiners:
            proposal = examiner.propose(state, at, proposal)
        return proposal

    def update(self, before: State, state: State, trial: Trial, here: Iterate) -> State:
        records = stall.update(before, state, trial, self.value_eps)
        state = updated(state, state.status, phase=jnp.int32(STEP), stall=records)
        if self._has(default.DefaultTest | stretch.LittleGain):
            latest = stretch.update(state, trial, self.patience, self.eps)
            state = updated(state, state.status, stretch=latest)
        stuck = stall.is_stuck(state, trial, self.patience, self.eps)
        last = Pass(before, trial, here, stuck, stall.cause(state, self.eps))
        for examiner in self.examiners:
            state = examiner.examine(state, last)
        unbounded = trial.accepted & ~trial.first & stall.nears_overflow(state.value, trial.length)
        status = jnp.where(unbounded, Status.UNBOUNDED, state.status)
        state = updated(state, jnp.where(trial.first & ~trial.finite, Status.NON_FINITE, status))
        return self._magnified(before, state, trial) if self.magnifies else state

    def _magnified(self, before: State, state: State, trial: Trial) -> State:
        magnification, changes = magnify.update(before, trial)
        state = updated(state, state.status, magnification=magnification)
        # All that the pass has recorded is in the old scale.
        forgotten = state._replace(
            status=before.status,
            best=state.best._replace(f=before.best.f),
            progress=before.progress,
            check=before.check._replace(magnification=magnification),
        )
        return vectors.select(changes, forgotten, state)

    def findings(self, state: State) -> Findings:
        return findings(state) if self._has(default.DefaultTest) else no_findings(state)

    def _has(self, kind: Any) -> bool:
        return any(isinstance(examiner, kind) for examiner in self.examiners)
