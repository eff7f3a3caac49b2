"""One optax update: notice what has changed, then run the loop until it accepts a step."""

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
from jaxtr.core.protocols import Step, Trial
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping import loop
from jaxtr.core.stepping.limits import Limits
from jaxtr.core.stepping.stages import Plan
from jaxtr.driver.compiling.hooks import Hooks
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.reading import inputs
from jaxtr.driver.reading.selection import Selection
from jaxtr.driver.running.solving import strongly_typed
from jaxtr.sensitivity import implicit
from jaxtr.stopping.choice import Stopping


def initial(params: PyTree, selection: Selection, method: Any) -> OptaxState:
    selection = inputs.packed(selection, params, method)
    x = selection.varied(implicit.detach(params))
    state = _plan(_stand_in(x), x, method, None).blank_state(x)
    record = pace.start(layout.to_vector(x))
    packed = optax_state.pack(state, state.steps, state.status, record, params, selection)
    return strongly_typed(packed)


def update(
    problem: Problem, packed: OptaxState, method: Any, hooks: Hooks, max_trials: Array
) -> tuple[PyTree, OptaxState]:
    problem, packed, method, hooks = misuse.without_derivative((problem, packed, method, hooks))
    devices.check_collectives(problem)
    problem = problem.packed(method, packed.pace.step)
    objective, x, whole = problem.objective(), problem.start(), (problem.x0, problem.selection)
    method, _ = hooks.put_back(problem, method, Stopping())
    plan = _plan(objective, x, method, packed.solver["model"])
    state = optax_state.unpack(packed, jax.eval_shape(plan.blank_state, x), *whole)
    digest = devices.shared_digest(problem.checksums()[0])
    new_batch = digest != state.checksum
    stale = new_batch | _differ(x, state.x) | (state.nfev == 0)
    unlimited = Limits(state.steps)

    def look_afresh(carry: Any) -> Any:
        point = plan.evaluate(objective.inputs, x)[0]
        size = vectors.norm(layout.gradient_to_vector(point.g))
        sound = jnp.isfinite(point.f) & jnp.isfinite(size)

        def reopen(carry: tuple[State, Pace]) -> tuple[State, Pace]:
            state, record = _reopened(plan, *carry, point, new_batch)
            return state._replace(checksum=digest), record

        return ~sound, vectors.at_most_once(sound, reopen, carry[1])[1]

    def prepare(carry: Any) -> Any:
        skipped, (state, record) = vectors.at_most_once(stale, look_afresh, carry)[1]
        judged = plan.judged(state, plan.units(plan.entered(0, state)), unlimited, ~skipped)
        return skipped, (judged, record)

    # Ahead of the loop, so that a bad batch never touches the model. All that an ordinary update
    # does not need lies within this one branch, since on a GPU each makes the host wait.
    carry = (jnp.zeros((), bool), (state, packed.pace))
    _, (skipped, (before, record)) = vectors.at_most_once(
        stale | plan.test.is_due(state), prepare, carry
    )
    # Any status but RUNNING keeps the loop from stepping.
    state = before._replace(status=jnp.where(skipped, int(Status.NON_FINITE), before.status))
    state, record = _until_accepted(plan, state, max_trials, record, new_batch)
    is_spent = (state.steps - before.steps >= max_trials) & (state.nit == before.nit)
    is_spent &= state.status == Status.RUNNING
    status = jnp.where(is_spent, int(Status.STEP_LIMIT), state.status)

    old = layout.variables(x)
    moves = [jnp.where(skipped, 0, move) for move in vectors.minus(layout.variables(state.x), old)]
    # Expect what `optax.apply_updates` will give, so that its rounding is not taken for an edit.
    expected = layout.from_vector(layout.to_vector(jax.tree.map(jnp.add, old, moves)), x)
    state = state._replace(
        x=select(skipped, state.x, expected), status=jnp.where(skipped, before.status, state.status)
    )
    packed = optax_state.pack(state, packed.count + 1, status, record, *whole)
    return optax_state.like_params(moves, *whole), strongly_typed(packed)


def _reopened(
    plan: Plan, state: State, record: Pace, point: Point, new_batch: Array
) -> tuple[State, Pace]:
    """Make the first pass of a new run from `point`, with the curvature and radius of the last."""
    slope = vectors.dot(layout.gradient_to_vector(point.g), record.step)
    record = select(new_batch, pace.after_new_batch(record, slope), record)
    # 0 leaves the method its own first radius: that of a finished run is useless.
    radius = jnp.where(state.status == Status.RUNNING, state.radius, 0)
    radius = jnp.where(new_batch, record.radius, radius)
    before, zero = plan.restart(state._replace(x=point.x)), jnp.zeros_like(radius)
    no_step = Step(vectors.zeros_like(record.step), zero, zero, zero)
    state, _ = loop.update(plan.tasks[0], plan.entered(0, before), no_step, point, 1)
    state = state._replace(radius=jnp.where(radius > 0, radius, state.radius))
    return plan.left(0, state, before), record


def _until_accepted(
    plan: Plan, state: State, max_trials: Array, record: Pace, new_batch: Array
) -> tuple[State, Pace]:
    def observe(record: Pace, old: State, new: State, trial: Trial, live: Array) -> Any:
        moved = live & (new.nit > old.nit)
        return select(moved, pace.after_step(record, trial, new_batch), record), new

    limits = Limits(state.steps + max_trials, accepted=state.nit + 1)
    return plan.step(state, limits, record, observe)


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
