"""One optax update: notice what has changed, then run the loop until it accepts a step."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.adapters.optax import devices, misuse, pace
from jaxtr.adapters.optax import state as optax_state
from jaxtr.adapters.optax.pace import Pace
from jaxtr.adapters.optax.state import OptaxState
from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import select
from jaxtr.core.objective import Objective, Point
from jaxtr.core.protocols import Trial
from jaxtr.core.result import final_status
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping.limits import Limits
from jaxtr.core.stepping.stages import Plan
from jaxtr.driver.compiling.hooks import Hooks
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.reading import inputs
from jaxtr.driver.reading.selection import Selection
from jaxtr.sensitivity import implicit
from jaxtr.stopping.combined import Stopping
from jaxtr.xla import single_kernel

_PAUSED = int(Status.CALLBACK)  # Ends the loop, and is free since no callback is attached.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Evaluated(Objective):
    """The objective for a pass whose point has been evaluated already."""

    point: Point

    def evaluate(self, x: PyTree) -> Point:
        return self.point


def initial(params: PyTree, selection: Selection, method: Any) -> OptaxState:
    x = selection.varied(implicit.detach(params))
    state = _plan(_stand_in(x), x, method, None).blank_state(x)
    record = pace.start(layout.to_vector(x))
    return optax_state.pack(state, state.steps, state.status, record, params, selection)


def update(
    problem: Problem, packed: OptaxState, method: Any, hooks: Hooks, max_trials: Array
) -> tuple[PyTree, OptaxState]:
    problem, packed, method, hooks = misuse.without_derivative((problem, packed, method, hooks))
    devices.check_collectives(problem)
    objective, x, whole = problem.objective(), problem.start(), (problem.x0, problem.selection)
    method, _ = hooks.put_back(problem, method, Stopping())
    models = packed.solver["model"]
    plan = _plan(objective, x, method, models)
    state = optax_state.unpack(packed, jax.eval_shape(plan.blank_state, x), *whole)
    digest = devices.shared_digest(problem.checksums()[0])
    new_batch = digest != state.checksum
    stale = new_batch | _differ(x, state.x) | (state.nfev == 0)

    def reopen(point: Point, carry: tuple[State, Pace]) -> tuple[State, Pace]:
        known = _plan(_Evaluated(**vars(objective), point=point), x, method, models)
        state, record = _reopened(known, *carry, point, new_batch)
        return state._replace(checksum=digest), record

    def look_afresh(carry: Any) -> Any:
        point = objective.evaluate(x)
        size = vectors.norm(layout.gradient_to_vector(point.g))
        sound = jnp.isfinite(point.f) & jnp.isfinite(size)
        return ~sound, vectors.at_most_once(sound, functools.partial(reopen, point), carry[1])[1]

    # Ahead of the loop, so that a bad batch never touches the model. All that only a change needs
    # lies within this one branch, since on a GPU each makes the host wait.
    _, (skipped, (before, record)) = single_kernel.call(
        functools.partial(vectors.at_most_once, stale, look_afresh),
        (jnp.zeros((), bool), (state, packed.pace)),
    )
    state = before._replace(status=jnp.where(skipped, _PAUSED, before.status))
    state, record = _until_accepted(plan, state, max_trials, record, new_batch)
    paused = state.status == _PAUSED
    status = jnp.where(paused, int(Status.RUNNING), final_status(state))
    status = jnp.where(skipped, int(Status.NON_FINITE), status)

    old = layout.variables(x)
    moves = [jnp.where(skipped, 0, move) for move in vectors.minus(layout.variables(state.x), old)]
    # Expect what `optax.apply_updates` will give, so that its rounding is not taken for an edit.
    expected = layout.from_vector(layout.to_vector(jax.tree.map(jnp.add, old, moves)), x)
    state = state._replace(
        x=select(skipped, state.x, expected), status=jnp.where(paused, before.status, state.status)
    )
    packed = optax_state.pack(state, packed.count + 1, status, record, *whole)
    return optax_state.like_params(moves, *whole), packed


def _reopened(
    plan: Plan, state: State, record: Pace, point: Point, new_batch: Array
) -> tuple[State, Pace]:
    """Make the first pass of a new run from `point`, with the curvature and radius of the last."""
    slope = vectors.dot(layout.gradient_to_vector(point.g), record.step)
    record = select(new_batch, pace.after_new_batch(record, slope), record)
    # 0 leaves the method its own first radius: that of a finished run is useless.
    radius = jnp.where(state.status == Status.RUNNING, state.radius, 0)
    radius = jnp.where(new_batch, record.radius, radius)
    state, _ = plan.advance(0, plan.restart(state._replace(x=point.x)))
    return state._replace(radius=jnp.where(radius > 0, radius, state.radius)), record


def _until_accepted(
    plan: Plan, state: State, max_trials: Array, record: Pace, new_batch: Array
) -> tuple[State, Pace]:
    def observe(record: Pace, old: State, new: State, trial: Trial, live: Array) -> Any:
        moved = live & (new.nit > old.nit)
        pauses = moved & (new.status == Status.RUNNING)
        new = new._replace(status=jnp.where(pauses, _PAUSED, new.status))
        return select(moved, pace.after_step(record, trial, new_batch), record), new

    return plan.iterate(state, Limits(state.steps + max_trials), record, observe, None)


def _plan(objective: Objective, x: PyTree, method: Any, models: Any) -> Plan:
    # `init` sees no objective, so the choice of method cannot depend on it.
    return inputs.plan(
        objective, x, inputs.settled(method, _stand_in(x), x, models=models), Stopping()
    )


def _stand_in(x: PyTree) -> Objective:
    zero = jax.ShapeDtypeStruct((), layout.working_dtype(x))
    return Objective(
        [],
        lambda *_: (jnp.zeros((), zero.dtype), None),
        lambda: (zero, None),
        lambda: "forward",
    )


def _differ(a: PyTree, b: PyTree) -> Array:
    return vectors.any_of(jax.tree.map(jnp.not_equal, a, b))
