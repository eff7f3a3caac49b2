"""Evidence that a run has stopped because f rises, and not because the arithmetic has given out.

Each entry of the gradient can pass through zero while f still falls, ever more slowly, along some
combination of the variables. So a stationary point must also pass these, of which most runs need
one evaluation:

1. If x has grown far beyond its start, the dtype must still resolve f there.
2. f must rise ahead of x, along the way that the run has come since its last sizeable gain.
3. If it is nearly level ahead and steep behind, the run is moved ahead, and must find its way back.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import quotient
from jaxtr.core.diagnosis import Cause
from jaxtr.core.protocols import Iterate, Proposal, Trial
from jaxtr.core.state import State, start_parts_again
from jaxtr.core.status import Status
from jaxtr.core.stepping.trial import rounding_of
from jaxtr.stopping import stall, variables
from jaxtr.stopping.check import RAY, STEP, Pass, own_point, updated

_OUTGROWN = 1e4  # Times ‖x₀‖. A run on its way to a minimum seldom grows so much.
_GROWN = 1e2  # Likewise, from which one evaluation is spent on making sure.
_FAR_DOWN = 1e3  # Times |f(x₀)|, likewise.
_STEEP = 0.1  # Of the whole decrease, as the change in f that doubling x would still bring.
_ULPS = 100  # A sum that is within so many of its largest term has no digit to trust.
_LEVEL = 1e-2  # Of the slope that a typical direction shows at the same distance.
_LOPSIDED = 2  # Near a minimiser the slopes ahead and behind are equal.
_FAR = 0.03  # Of x. A run that has come less far on negligible gains was only refining x.
# The next point: 2x, x + d, x − d, or x + d as the new iterate. Then the run is on its way back.
_DOUBLE, _AHEAD, _BEHIND, _MOVE, _RETURNING = range(1, 6)


class Survey(NamedTuple):
    """What the first probe at a point tells of its scales."""

    energy: Array  # Σ|H_ij·x_i·x_j|, roughly: how much f would change if each variable doubled.
    size: Array  # ‖x‖.
    outward: Array  # Σ −g_i·x_i over the variables that g pushes away from zero, and over the rest.
    inward: Array
    travel: Array  # The length of d, in shares of each variable's size.
    # A variable had to shrink by all of its digits, or by half of them while another never moved.
    is_swamped: Array


class Ray(NamedTuple):
    point: Array
    ahead: Array  # The slope at x + d, along d, and how much higher f is there.
    rise: Array
    travel: Array  # Of the d by which the run was moved.
    base: Array  # f where it was moved from, and how far f may differ on the same level ground.
    margin: Array


def start(zero: Array) -> tuple[Survey, Ray]:
    ray = Ray(jnp.zeros((), jnp.int32), zero, zero, zero, zero, zero)
    return Survey(zero, zero, zero, zero, zero, zero > 0), ray


def survey(state: State, probe: Trial, past: variables.Variables, eps: tuple[float, ...]) -> Survey:
    value = jnp.abs(probe.old.value).astype(probe.slope.dtype)

    def terms(*arrays: Array) -> tuple[Array, ...]:
        x, g, s, y, anchor, size, extent, unmoved = arrays
        # Zero in its place would show in f. An exact fit needs no doubting.
        effect = jnp.abs(quotient(y, s) * x * x)
        matters = (value < effect) & (value > max(eps) * effect)
        shrunk, vanished = (matters & (jnp.abs(x) < max(eps) ** k * extent) for k in (0.5, 1))
        counts = (flags.astype(x.dtype) for flags in (shrunk, vanished | (unmoved & (g != 0))))
        shares = (quotient(s, size) ** 2, quotient(x - anchor, extent) ** 2)
        return jnp.maximum(-g * x, 0), jnp.minimum(-g * x, 0), jnp.abs(y) * size, *shares, *counts

    x, sizes = probe.old.x, variables.sizes(past, probe.old.x, eps)
    arrays = (x, probe.old.grad, probe.s, probe.y, state.check.spare, sizes, past.extent)
    leaves = map(terms, *arrays, variables.unmoved(past))
    sums = vectors.totals(*zip(*leaves, strict=True), save_memory=True)
    outward, inward, response, shift, travel, shrunk, unmoved = sums
    energy = jnp.where(probe.finite, quotient(response, jnp.sqrt(shift / vectors.size(x))), 0)
    # On the way to a minimum of zero at x = 0, the slopes account for all that is left of f.
    is_swamped = (shrunk > 0) & (unmoved > 0) & (outward - inward < _STEEP * value)
    return Survey(energy, vectors.norm(x), outward, inward, jnp.sqrt(travel), is_swamped)


def gained(state: State) -> Array:
    return (state.check.stall.first_value - state.best.f).astype(state.radius.dtype)


def falls_to_overflow(state: State) -> Array:
    """Whether x has grown, and f still falls along it at about the run's average rate."""
    found, whole = state.check.probing.survey, gained(state)
    steady = (found.outward > _STEEP * whole) & (_STEEP * found.outward < whole)
    return steady & (_STEEP * found.size > state.check.probing.start_size)


def is_on_level_ground(state: State) -> Array:
    """Whether the run was moved ahead, and f is still what it was."""
    ray = state.check.probing.ray
    change = jnp.abs(state.value.astype(ray.base.dtype) - ray.base)
    return (ray.point == _RETURNING) & (change <= ray.margin)


def is_singular(state: State, eps: float) -> Array:
    """Whether the gradient has grown until its rounding error outweighs the whole decrease."""
    check, whole = state.check, gained(state)
    has_steepened = check.stall.peak_grad > _GROWN * check.stretch.first_grad
    return has_steepened & (whole > 0) & (eps * check.probing.survey.energy > whole)


def is_blurred(state: State, eps: float) -> Array:
    """Whether x has grown until the rounding error of gᵀx is no longer small beside the gain."""
    energy, whole = state.check.probing.survey.energy, gained(state)
    outgrown = _has_outgrown(state, _OUTGROWN) & (eps * energy > eps ** (1 / 3) * whole)
    return outgrown & (whole > 0)


def _has_outgrown(state: State, times: float) -> Array:
    probing = state.check.probing
    return (probing.start_size > 0) & (probing.survey.size > times * probing.start_size)


def _still_falls(state: State) -> Array:
    found, whole = state.check.probing.survey, gained(state)
    first = jnp.abs(state.check.stall.first_value).astype(whole.dtype)
    far_down = (_FAR_DOWN * state.progress.longest > found.size) & (whole > _FAR_DOWN * first)
    return far_down & (jnp.abs(found.outward + found.inward) > _STEEP * whole)


@dataclasses.dataclass(frozen=True)
class Runaway:
    """d = x − `Check.spare`, which is the iterate after the last step with a sizeable gain."""

    eps: float
    has_residuals: bool

    @property
    def resolution(self) -> float:
        """The least share of the energy that a method can see. Residuals keep twice the digits."""
        return (_ULPS * self.eps) ** (2 if self.has_residuals else 1)

    def propose(self, state: State, at: Iterate, proposal: Proposal) -> Proposal:
        point, wanted = state.check.probing.ray.point, state.check.phase == RAY
        sign = jnp.where(point == _BEHIND, -1, 1).astype(at.grad_norm.dtype)
        way = vectors.select(point == _DOUBLE, at.x, vectors.minus(at.x, state.check.spare))
        proposal = own_point(proposal, wanted, vectors.axpy(sign, way, at.x), False)
        return proposal._replace(
            own=proposal.own & ~(wanted & (point == _MOVE)),  # The parts start again from there.
            instructive=proposal.instructive & ~wanted,
        )

    def examine(self, state: State, last: Pass) -> State:
        trial, probing, eps = last.trial, state.check.probing, self.eps
        ray, found, peak = probing.ray, probing.survey, probing.variables.peak_gain
        was = jnp.where(last.before.check.phase == RAY, ray.point, 0)
        stationary, returning = state.status == Status.CONVERGED, ray.point == _RETURNING
        slope = trial.slope + trial.curvature  # At the new point, away from x.

        rise = (trial.new.value - trial.old.value).astype(slope.dtype)
        change = jnp.maximum(jnp.abs(rise), jnp.abs(trial.curvature))
        cancels = (was == _DOUBLE) & trial.finite & (change < self.resolution * found.energy)
        typical = found.energy * jnp.minimum(found.travel**2 / vectors.size(trial.s), 1)
        level = (was == _AHEAD) & trial.finite & (jnp.abs(slope) <= _LEVEL * typical)
        # Where g is exactly zero, the probes have told a plateau from a slope that has faded.
        level &= (found.travel > _FAR) & (state.grad_norm > 0)
        lopsided = (was == _BEHIND) & (slope > _LOPSIDED * jnp.abs(ray.ahead))
        lopsided &= slope > eps**0.75 * peak
        # Ahead may lie another basin, which has a height of its own.
        rounding = rounding_of(trial.old.value, eps).astype(slope.dtype)
        margin = _STEEP * rise + rounding
        lopsided &= (ray.rise > -margin) & (ray.rise < rise + rounding)
        cancels |= stationary & found.is_swamped
        runs_away = stationary & _still_falls(state)
        # It must come back closely, since a run that wanders on level ground may pass nearby.
        runs_away |= (
            stationary & is_on_level_ground(state) & (found.travel > eps**0.25 * ray.travel)
        )

        point = jnp.where(_has_outgrown(state, _GROWN), _DOUBLE, _AHEAD)
        point = jnp.where(stationary & ~(returning | runs_away | cancels), point, 0)
        point = jnp.where(((was == _DOUBLE) & ~cancels) | level | lopsided, was + 1, point)
        status = jnp.where((was > 0) & (was < _MOVE), Status.CONVERGED, state.status)
        status = jnp.where(point > 0, Status.RUNNING, status)
        status = jnp.where(runs_away, Status.UNBOUNDED, jnp.where(cancels, Status.STALLED, status))
        cause = jnp.where(cancels, Cause.CANCELLATION, state.check.cause)

        ray = Ray(
            jnp.where((was == _MOVE) | returning, _RETURNING, point).astype(jnp.int32),
            ahead=jnp.where(level, slope, ray.ahead),
            rise=jnp.where(level, rise, ray.rise),
            travel=jnp.where(lopsided, found.travel, ray.travel),
            base=jnp.where(lopsided, state.value.astype(rise.dtype), ray.base),
            margin=jnp.where(lopsided, margin, ray.margin),
        )
        new_low = (last.before.best.f - trial.new.value).astype(slope.dtype)
        sizeable = trial.accepted & (new_low > eps**0.5 * peak)
        anchor = vectors.select(sizeable & ~returning, last.here.x, state.check.spare)
        return updated(
            start_parts_again(state, lopsided),
            status,
            phase=jnp.where(point > 0, RAY, jnp.where(was > 0, STEP, state.check.phase)),
            spare=vectors.select(was == _MOVE, vectors.minus(last.here.x, trial.s), anchor),
            stall=stall.renewed(state.check.stall, lopsided),
            probing=probing._replace(ray=ray),
            cause=jnp.where(runs_away, Cause.RUNAWAY, cause),
        )
