"""A stationary point counts only once no negative curvature leads down from it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector, quotient
from jaxtr.core.protocols import Iterate, Model, Proposal, Trial
from jaxtr.core.state import State, hand_over
from jaxtr.core.status import Status
from jaxtr.core.stepping.box import Box
from jaxtr.stopping import default
from jaxtr.stopping.check import DIFFERENCE, ESCAPE, RECHECK, STEP, Pass, own_point, updated

# Negative curvature that so many ever shorter steps cannot use is rounding error.
_MOST_ESCAPES = 12
_MOST_DIFFERENCES = 30  # As many products as `Steihaug` spends on the exact Hessian.
# Conjugate gradients cannot shrink the residual along negative curvature. So once all of it is this
# share of what a typical direction began with, there is about this chance that one was missed.
_MISSED = 0.01
_APART = 1.5  # A deviation of logarithms. Those of normal variables of one scale have 1.1.
_NEARLY = 40  # Times the curvature that counts as zero.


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
        stationary = (state.status == Status.CONVERGED) | (last.before.check.phase == RECHECK)
        wanted = (in_vain | stationary) & ~over
        status = jnp.where(over, Status.CONVERGED, jnp.where(wanted, Status.RUNNING, state.status))
        phase = jnp.where(wanted, ESCAPE, state.check.phase)
        return updated(state, status, phase=phase, escapes=escapes)


class Search(NamedTuple):
    """Conjugate gradients on the Hessian in some units.

    Its direction p is in `Check.shift`, and its residual in `Check.spare`.
    """

    rr: Array  # ‖residual‖² and ‖p‖².
    pp: Array
    scale: Array  # shift = scale·units·p.
    stiffest: Array  # The largest and the smallest curvature met.
    softest: Array
    differences: Array
    by_size: Array  # The units are the variables' sizes, and not the model's.
    found: Array  # Negative curvature, along the shift.


def blank_search(x: Vector) -> Search:
    zero, count = jnp.zeros((), vectors.dtype(x)), jnp.zeros((), jnp.int32)
    return Search(zero, zero, zero, zero, zero + jnp.inf, count, count > 0, count > 0)


@dataclasses.dataclass(frozen=True)
class Differences:
    """With gradients alone: look for negative curvature by their differences.

    That compiles no second derivative. If it cannot tell, the next stage decides. If it finds
    some, it first moves x a little way along it, since that stage's own search could miss it.
    """

    model: Model
    eps: float
    box: Box | None
    following: int

    def propose(self, state: State, at: Iterate, proposal: Proposal) -> Proposal:
        wanted, shifted = state.check.phase == DIFFERENCE, vectors.plus(at.x, state.check.shift)
        proposal = own_point(proposal, wanted, shifted, wanted & state.check.curvature.found)
        # The model's units must stay as they are while the search uses them.
        return proposal._replace(instructive=proposal.instructive & ~wanted)

    def examine(self, state: State, last: Pass) -> State:
        searching = last.before.check.phase == DIFFERENCE
        begin = (state.status == Status.CONVERGED) & ~searching
        no = jnp.zeros((), bool)
        _, (search, shift, residual, clear, doubt) = vectors.at_most_once(
            begin | searching,
            lambda carry: self._advance(carry, state, last, begin),
            (state.check.curvature, state.check.shift, state.check.spare, no, no),
        )
        status = jnp.where(begin | searching, Status.RUNNING, state.status)
        status = jnp.where(clear, Status.CONVERGED, status)
        phase = jnp.where(begin | searching, DIFFERENCE, state.check.phase)
        phase = jnp.where(clear | doubt, STEP, phase)
        # Newton's steps from a stationary point would only follow the gradient's rounding error.
        phase = jnp.where(doubt & (begin | ~last.trial.accepted), RECHECK, phase)
        state = updated(state, status, phase=phase, shift=shift, spare=residual, curvature=search)
        return hand_over(state, doubt, self.following)

    def _advance(self, carry: tuple[Any, ...], state: State, last: Pass, begin: Array) -> Any:
        """Read a difference and choose the next. Also whether all is clear, or there is doubt."""
        (search, _, residual, *_), trial, x = carry, last.trial, last.here.x
        search, convex, spent, found = self._read(search, trial)
        found &= ~begin
        extent = state.check.probing.variables.extent  # Only the default test keeps it up to date.
        extent = jax.tree.map(lambda extent, x: jnp.maximum(extent, jnp.abs(x)), extent, x)
        by_extent, by_model = _without_zeros(extent), self._units(state, last.here)
        # Poor units can make a negative curvature look like zero, or a little more if very poor.
        suspect = jnp.where(_disagree(by_extent, by_model), _NEARLY * self._negligible(search), 0)
        again = spent & ~(begin | search.by_size) & (search.softest < suspect)
        fresh, by_size = begin | again, ~begin & (search.by_size | again)
        units = vectors.select(by_size, by_extent, by_model)

        alpha = quotient(search.rr * search.scale, trial.curvature)
        residual = vectors.axpy(alpha, vectors.times(units, trial.y), residual)
        noise = vectors.masked(vectors.noise(x, seed=0), last.here.free)
        noise = vectors.masked(noise, jax.tree.map(jnp.logical_not, default.flat(state)))
        residual = vectors.select(fresh, noise, residual)
        # The past gives a size to a variable that has gone to zero.
        sizes = vectors.axpy(self.eps**0.25, extent, jax.tree.map(jnp.abs, x))
        size, rr = vectors.norm_and_dots(vectors.over(sizes, units), (residual, residual))
        beta = jnp.where(fresh, 0, quotient(rr, search.rr))
        pp = rr + beta * beta * search.pp
        scale = quotient(_relative_shift(self.eps, vectors.size(x)) * size, jnp.sqrt(pp))
        kept = vectors.scale(quotient(beta, search.scale), trial.s)
        shift = vectors.scale(scale, vectors.minus(kept, vectors.times(units, residual)))
        downhill = jnp.copysign(self.eps**-0.25, -trial.slope)
        shift = vectors.select(found, vectors.scale(downhill, trial.s), shift)

        over = (rr <= _MISSED**2) | (spent & ~fresh)
        measurable = (scale > 0) & (scale < jnp.inf)
        if self.box is not None:
            measurable &= ~self.box.excludes(vectors.plus(x, shift))
        sound = (begin | convex) & (over | measurable)
        search = vectors.select(fresh, blank_search(x), search)
        search = search._replace(rr=rr, pp=pp, scale=scale, by_size=by_size, found=found)
        return search, shift, residual, sound & over, ~(sound | found)

    def _read(self, search: Search, trial: Trial) -> tuple[Search, Array, Array, Array]:
        """Also whether f curves up, the search is spent, and negative curvature is newly found."""
        curvature = quotient(quotient(trial.curvature, search.scale), search.scale * search.pp)
        search = search._replace(
            stiffest=jnp.maximum(search.stiffest, curvature),
            softest=jnp.minimum(search.softest, curvature),
            differences=search.differences + 1,
        )
        is_sound, negligible = trial.finite & ~search.found, self._negligible(search)
        convex = is_sound & (search.stiffest > 0) & (curvature >= -negligible)
        most = min(2 * vectors.size(trial.s) + 1, _MOST_DIFFERENCES)
        spent = (search.differences >= most) | (curvature == 0)
        # With rough units, only a search that converges on positive curvatures shows anything.
        if getattr(self.model, "has_rough_units", False):
            convex, spent = convex & (curvature > 0) & ~spent, jnp.zeros((), bool)
        return search, convex, spent, is_sound & (curvature < -negligible)

    def _negligible(self, search: Search) -> Array:
        """Twice the rounding error of a curvature that is found by a difference."""
        return self.eps**0.5 / 4 * search.stiffest

    def _units(self, state: State, here: Iterate) -> Vector:
        if hasattr(self.model, "units"):
            return self.model.units(state.model, here.x)
        units = self.model.quadratic(state.model, here).units
        return jax.tree.map(jnp.ones_like, here.x) if units is None else units


def _relative_shift(eps: float, n: int) -> float:
    """Of ‖x‖. A few √eps of one variable, unless rounding would spoil a shift spread over all."""
    return min(max(8 * (eps / n) ** 0.5, 1000 * eps), 0.02)


def _disagree(units: Vector, others: Vector) -> Array:
    """Whether the ratios of two sets of units lie far apart."""
    logs = jax.tree.map(jnp.log, vectors.over(units, others))
    mean, square = (t / vectors.size(logs) for t in vectors.totals(logs, vectors.times(logs, logs)))
    return square - mean * mean > _APART**2


def _without_zeros(sizes: Vector) -> Vector:
    largest = vectors.max_abs(sizes)
    return jax.tree.map(lambda size: jnp.where(size > 0, size, largest), sizes)
