"""One optax update: notice what has changed, then run the loop until it accepts a step."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.adapters.optax import devices, fits, misuse, pace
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
from jaxtr.core.stepping.box import Box
from jaxtr.core.stepping.limits import Limits
from jaxtr.core.stepping.stages import Plan
from jaxtr.driver.compiling.hooks import Hooks
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.reading import inputs
from jaxtr.driver.reading.bounds import start_inside
from jaxtr.driver.reading.selection import Selection
from jaxtr.driver.running.solving import strongly_typed
from jaxtr.sensitivity import implicit
from jaxtr.stopping.choice import Stopping


def initial(params: PyTree, selection: Selection, method: Any, bounds: Any) -> OptaxState:
    selection = inputs.packed(selection, params, method)
    x = selection.varied(implicit.detach(params))
    box = Problem(None, {}, params, selection).box(bounds)
    state = _plan(_stand_in(x, method), x, method, None, box).blank_state(x)
    record = pace.start(layout.to_vector(x))
    packed = optax_state.pack(state, state.steps, state.status, record, params, selection)
    return strongly_typed(packed)


def update(
    problem: Problem, packed: OptaxState, method: Any, hooks: Hooks, bounds: Any, max_trials: Array
) -> tuple[PyTree, OptaxState]:
    problem, packed, method, hooks = misuse.without_derivative((problem, packed, method, hooks))
    devices.check_collectives(problem)
    problem = problem.packed(method, packed.pace.step)
    objective, x, whole = problem.objective(), problem.start(), (problem.x0, problem.selection)
    method, _ = hooks.put_back(problem, method, Stopping())
    box = problem.box(misuse.without_derivative(bounds))
    plan = _plan(objective, x, method, packed.solver["model"], box)
    inside = start_inside(box, x, plan.tasks[0].method)
    state = optax_state.unpack(packed, jax.eval_shape(plan.blank_state, x), *whole)
    digest = devices.shared_digest(problem.checksums()[0])
    new_batch = digest != state.checksum
    stale = new_batch | _differ(inside, state.x) | (state.nfev == 0)
    unlimited = Limits(state.steps)

    def look_afresh(carry: Any) -> Any:
        point = plan.evaluate(plan.tasks[0].objective.inputs, inside)[0]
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
    moves = [jnp.where(skipped, 0, move) for move in _moves(old, layout.variables(state.x), box)]
    # Expect what `optax.apply_updates` will give, so that its rounding is not taken for an edit.
    expected = layout.from_vector(layout.to_vector(jax.tree.map(jnp.add, old, moves)), x)
    expected = start_inside(box, expected, plan.tasks[0].method)
    state = state._replace(
        x=select(skipped, state.x, expected), status=jnp.where(skipped, before.status, state.status)
    )
    packed = optax_state.pack(state, packed.count + 1, status, record, *whole)
    return optax_state.like_params(moves, *whole), strongly_typed(packed)


def _moves(old: list[Array], new: list[Array], box: Box | None) -> list[Array]:
    """new − old, shortened by an ulp where adding it back would round to beyond a bound."""
    moves = vectors.minus(new, old)
    if box is None:
        return moves
    landed = layout.to_vector(vectors.plus(old, moves))
    inwards = jax.tree.map(jnp.sign, vectors.minus(box.clip(landed), landed))
    ulps = [float(jnp.finfo(move.dtype).eps) * move for move in moves]
    nudges = vectors.times(inwards, jax.tree.map(jnp.abs, layout.to_vector(ulps)))
    return vectors.plus(moves, layout.from_vector(nudges, moves))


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


def _plan(objective: Objective, x: PyTree, method: Any, models: Any, box: Box | None) -> Plan:
    # `init` sees no objective, so the choice of method cannot depend on it.
    stages = inputs.settled(method, _stand_in(x, method), x, box, models)
    # Each update would compile the Hessian's stage too, though a training run hardly gains by it.
    stages = stages[:1] if fits.needs_residuals(method) else stages
    return inputs.plan(objective, x, stages, Stopping(), box)


def _stand_in(x: PyTree, method: Any) -> Objective:
    zero = jax.ShapeDtypeStruct((), layout.working_dtype(x))
    scalar = Objective(
        [],
        lambda *_: (jnp.zeros((), zero.dtype), None),
        lambda: (zero, None),
        lambda: "forward",
    )
    return fits.stand_in(scalar, x) if fits.needs_residuals(method) else scalar


def _differ(a: PyTree, b: PyTree) -> Array:
    return vectors.any_of(jax.tree.map(jnp.not_equal, a, b))
