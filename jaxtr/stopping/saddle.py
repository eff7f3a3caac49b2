"""A stationary point counts only once no negative curvature leads down from it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector, quotient
from jaxtr.core.box import Box
from jaxtr.core.protocols import Iterate, Model, Proposal
from jaxtr.core.state import State, hand_over
from jaxtr.core.status import Status
from jaxtr.stopping.check import DIFFERENCE, ESCAPE, STEP, Pass, own_point, updated

# Negative curvature that so many ever shorter steps cannot use is rounding error.
_MOST_ESCAPES = 12
_MOST_DIFFERENCES = 30  # As many products as `Steihaug` spends on the exact Hessian.
# Conjugate gradients cannot shrink the residual along negative curvature. So once all of it is this
# share of what a typical direction began with, there is about this chance that one was missed.
_MISSED = 0.01


class Escape:
    """With the exact Hessian: ask the subproblem for a step along negative curvature."""

    def propose(self, state: State, at: Iterate, proposal: Proposal) -> Proposal:
        escaping = state.check.phase == ESCAPE
        return proposal._replace(
            # A way out must lead down from here, whatever the reference allows.
            reference=jnp.where(escaping, at.value, proposal.reference),
            own=proposal.own | (escaping & (proposal.step.length == 0)),  # There is none to try.
        )

    def examine(self, state: State, last: Pass) -> State:
        in_vain = (last.before.check.phase == ESCAPE) & ~last.trial.accepted
        escapes = jnp.where(in_vain, state.check.escapes + 1, 0)
        over = in_vain & (last.trial.probe | (escapes >= _MOST_ESCAPES))
        wanted = (in_vain | (state.status == Status.CONVERGED)) & ~over
        status = jnp.where(over, Status.CONVERGED, jnp.where(wanted, Status.RUNNING, state.status))
        phase = jnp.where(wanted, ESCAPE, state.check.phase)
        return updated(state, status, phase=phase, escapes=escapes)


class Search(NamedTuple):
    """Conjugate gradients on the Hessian in the model's units. `Check.shift` is its direction p."""

    units: Vector
    residual: Vector
    rr: Array  # ‖residual‖² and ‖p‖².
    pp: Array
    scale: Array  # shift = scale·units·p.
    stiffest: Array  # The largest curvature met.
    differences: Array


def blank_search(x: Vector) -> Search:
    zeros, zero = vectors.zeros_like(x), jnp.zeros((), vectors.dtype(x))
    return Search(zeros, zeros, zero, zero, zero, zero, jnp.zeros((), jnp.int32))


@dataclasses.dataclass(frozen=True)
class Differences:
    """With gradients alone: look for negative curvature by their differences.

    That compiles no second derivative. If it finds some, or cannot tell, the next stage decides.
    """

    model: Model
    eps: float
    box: Box | None

    def propose(self, state: State, at: Iterate, proposal: Proposal) -> Proposal:
        shifted = vectors.plus(at.x, state.check.shift)
        return own_point(proposal, state.check.phase == DIFFERENCE, shifted, False)

    def examine(self, state: State, last: Pass) -> State:
        searching = last.before.check.phase == DIFFERENCE
        begin = (state.status == Status.CONVERGED) & ~searching
        no = jnp.zeros((), bool)
        _, (search, shift, clear, doubt) = vectors.at_most_once(
            begin | searching,
            lambda carry: self._advance(carry[0], state, last, begin),
            (state.check.curvature, state.check.shift, no, no),
        )
        status = jnp.where(begin | searching, Status.RUNNING, state.status)
        status = jnp.where(clear, Status.CONVERGED, status)
        phase = jnp.where(begin | searching, DIFFERENCE, state.check.phase)
        phase = jnp.where(clear | doubt, STEP, phase)
        state = updated(state, status, phase=phase, shift=shift, curvature=search)
        return hand_over(state, doubt, state.stage.number + 1)

    def _advance(self, search: Search, state: State, last: Pass, begin: Array) -> tuple[Any, ...]:
        trial, x, n = last.trial, last.here.x, vectors.size(last.here.x)
        units = vectors.select(begin, self._units(state, last.here), search.units)
        curvature = quotient(quotient(trial.curvature, search.scale), search.scale * search.pp)
        stiffest = jnp.where(begin, 0, jnp.maximum(search.stiffest, curvature))

        alpha = quotient(search.rr * search.scale, trial.curvature)
        residual = vectors.axpy(alpha, vectors.times(units, trial.y), search.residual)
        noise = vectors.masked(vectors.noise(x, seed=0), last.here.free)
        residual = vectors.select(begin, noise, residual)
        # Near x = 0, the steps that led there are the only measure of length.
        floor = self.eps**0.25 * state.progress.longest / n**0.5
        sizes = jax.tree.map(lambda x, units: (jnp.abs(x) + floor) / units, x, units)
        size, rr = vectors.norm_and_dots(sizes, (residual, residual))
        beta = jnp.where(begin, 0, quotient(rr, search.rr))
        pp = rr + beta * beta * search.pp
        # Long enough that rounding errors stay well below the curvature that counts as zero.
        scale = quotient(min(8 * self.eps**0.5, 0.02) * size, jnp.sqrt(pp))
        kept = vectors.scale(quotient(beta, search.scale), vectors.select(begin, noise, trial.s))
        shift = vectors.scale(scale, vectors.minus(kept, vectors.times(units, residual)))

        differences = jnp.where(begin, 0, search.differences + 1)
        convex = trial.finite & (stiffest > 0) & (curvature >= -(self.eps**0.5) * stiffest)
        over = (rr <= _MISSED**2) | (differences >= min(n, _MOST_DIFFERENCES))
        over |= ~begin & (curvature <= 0)
        measurable = (scale > 0) & (scale < jnp.inf)
        if self.box is not None:
            measurable &= ~self.box.excludes(vectors.plus(x, shift))
        doubt = ~((begin | convex) & (over | measurable))
        search = Search(units, residual, rr, pp, scale, stiffest, differences)
        return search, shift, over & ~doubt, doubt

    def _units(self, state: State, here: Iterate) -> Vector:
        if hasattr(self.model, "units"):
            return self.model.units(state.model)
        units = self.model.quadratic(state.model, here).units
        return jax.tree.map(jnp.ones_like, here.x) if units is None else units
