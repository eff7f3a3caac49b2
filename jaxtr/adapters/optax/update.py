"""One optax update: notice what has changed, then run the loop until it accepts a step."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.adapters.optax import pace
from jaxtr.adapters.optax import state as optax_state
from jaxtr.adapters.optax.pace import Pace
from jaxtr.adapters.optax.state import OptaxState
from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import select
from jaxtr.core.limits import Limits
from jaxtr.core.objective import Objective, Point
from jaxtr.core.protocols import Trial
from jaxtr.core.result import final_status
from jaxtr.core.stages import Plan
from jaxtr.core.state import State, current_point
from jaxtr.core.status import Status
from jaxtr.driver import inputs
from jaxtr.driver.hooks import Hooks
from jaxtr.driver.problem import Problem
from jaxtr.sensitivity import implicit
from jaxtr.stopping.combined import Stopping

_PAUSED = int(Status.CALLBACK)  # Ends the loop, and is free since no callback is attached.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Primed(Objective):
    """An objective that need not be evaluated again at one point."""

    known: Point

    def evaluate(self, x: PyTree) -> Point:
        anew = super().evaluate
        found = lax.cond(_differ(x, self.known.x), lambda: anew(x)[1:], lambda: self.known[1:])
        return Point(x, *found)


def initial(x: PyTree, method: Any) -> OptaxState:
    state = _plan(_stand_in(x), x, method, None).blank_state(x)
    record = pace.start(layout.to_vector(x))
    return optax_state.pack(state, state.steps, state.status, record)


def update(
    problem: Problem, packed: OptaxState, method: Any, hooks: Hooks, max_trials: Array
) -> tuple[PyTree, OptaxState]:
    problem, packed, method, hooks = implicit.detach((problem, packed, method, hooks))
    objective, x = problem.objective(), problem.start()
    method, _ = hooks.put_back(problem, method, Stopping())
    models = packed.solver["model"]
    plan = _plan(objective, x, method, models)
    state = optax_state.unpack(packed, jax.eval_shape(plan.blank_state, x))
    digest = problem.checksums()[0]
    new_batch = digest != state.checksum
    stale = new_batch | _differ(x, state.x) | (state.nfev == 0)

    # Evaluated ahead of the loop, so that a bad batch never touches the model.
    here = Point(
        x, *lax.cond(stale, lambda: objective.evaluate(x)[1:], lambda: current_point(state)[1:])
    )
    grad = layout.gradient_to_vector(here.g)
    skipped = stale & ~(jnp.isfinite(here.f) & jnp.isfinite(vectors.norm(grad)))
    refresh, new_batch = stale & ~skipped, new_batch & ~skipped

    record = lax.cond(
        new_batch, lambda: pace.after_new_batch(packed.pace, grad), lambda: packed.pace
    )
    # The radius to go on with, or 0 for the method's own first one: a finished run's is useless.
    radius = jnp.where(refresh & (state.status == Status.RUNNING), state.radius, 0)
    radius = jnp.where(new_batch, record.radius, radius)
    before = select(refresh, plan.restart(state._replace(x=x))._replace(checksum=digest), state)

    plan = _plan(_Primed(**vars(objective), known=here), x, method, models)
    state = before._replace(status=jnp.where(skipped, _PAUSED, before.status))
    state, record = _until_accepted(plan, state, max_trials, radius, record, new_batch)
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
    packed = optax_state.pack(state, packed.count + 1, status, record)
    return optax_state.like_params(moves, x), packed


def _until_accepted(
    plan: Plan, state: State, max_trials: Array, radius: Array, record: Pace, new_batch: Array
) -> tuple[State, Pace]:
    def observe(record: Pace, old: State, new: State, trial: Trial, live: Array) -> Any:
        resumed = trial.first & (old.nfev == state.nfev) & (radius > 0)
        moved = live & (new.nit > old.nit)
        new = new._replace(
            radius=jnp.where(resumed, radius, new.radius),
            status=jnp.where(moved & (new.status == Status.RUNNING), _PAUSED, new.status),
        )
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
        (),
        lambda *_: (jnp.zeros((), zero.dtype), None),
        lambda: (zero, None),
        lambda: "forward",
    )


def _differ(a: PyTree, b: PyTree) -> Array:
    return vectors.any_of(jax.tree.map(jnp.not_equal, a, b))
