"""The one loop that every method runs.

Each pass evaluates the objective once, so that it has a single call site and is compiled once. The
first pass evaluates the start, and the stop test may use a pass for a point of its own.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import one_if, select
from jaxtr.core.method import TrustRegion, advance_reference, start_parts
from jaxtr.core.objective import Objective, Point
from jaxtr.core.protocols import Iterate, Proposal, Quadratic, Step, StopTest, Trial, Verdict
from jaxtr.core.state import Progress, State, current_point
from jaxtr.core.status import Status
from jaxtr.core.stepping import trial as trials
from jaxtr.core.stepping.box import Box, evaluate_within, solve_within
from jaxtr.xla import lanes, shortcuts, single_kernel

# (notes, before, after, trial, live) -> (notes, after), called after each pass. Under vmap the
# loop's body also runs for members of the batch that have finished, and then `live` is False.
Observer: TypeAlias = Callable[[Any, State, State, Trial, Array], tuple[Any, State]]


class Task(NamedTuple):
    """What stays fixed while the loop runs."""

    objective: Objective
    method: TrustRegion
    test: StopTest
    box: Box | None


def advance(task: Task, state: State) -> tuple[State, Trial]:
    """One pass of the algorithm."""
    objective, method, test, box = task
    objective = test.view(objective, state)
    old = trials.as_iterate(objective, current_point(state), state.grad_norm, box)

    # 1. Minimise the model within the radius, which gives the step d.
    proposal = test.propose(state, old, functools.partial(_propose, task, state, old))

    # 2. Evaluate f and g at x + d.
    x = proposal.x if box is None else box.project(proposal.x, old.x)
    point, evaluations = evaluate_within(box, objective, layout.from_vector(x, state.x))

    # 3. Form ρ = (reference − f(x + d)) / predicted decrease, and accept or reject.
    trial = trials.measure(state, old, point, proposal, box, method.padded_ratio)
    verdict, acceptance = method.acceptance.judge(state.acceptance, trial)
    judged = ~(trial.first | proposal.own)
    accepted = trial.first | (trial.finite & jnp.where(judged, verdict.accepted, proposal.imposed))
    trial = trial._replace(accepted=accepted, successful=verdict.successful)
    verdict = verdict._replace(concluded=verdict.concluded & judged)

    # 4. Update x, then B, the radius and the reference.
    products = getattr(method.model, "products", lambda step, trial: 0)
    after = _move(state, point, trial)._replace(
        acceptance=select(judged, acceptance, state.acceptance),
        steps=state.steps + one_if(judged),
        nit=state.nit + one_if(accepted & ~trial.first),
        nfev=state.nfev + evaluations,
        njev=state.nfev + evaluations,
        nhev=state.nhev + jnp.asarray(products(proposal.step, trial), jnp.int32),
    )
    here = trials.as_iterate(objective, current_point(after), after.grad_norm, box)
    lesson = trial._replace(finite=trial.finite & proposal.instructive)
    after = _update_parts(method, after, here, lesson, verdict)

    # 5. Stop, or go to 1.
    return test.update(state, after, trial, here), trial


def _propose(task: Task, state: State, at: Iterate, wanted: Array, escape: Any) -> Proposal:
    """The method's next point, or x itself if no step is wanted."""
    method, wanted = task.method, wanted & ~state.progress.starting
    model = functools.partial(method.model.quadratic, state.model)

    def solve(needed: Array | bool) -> Step:
        def minimise(quadratic: Quadratic) -> Step:
            radius = jnp.where(wanted & needed, state.radius, 0)
            return method.subproblem.solve(quadratic, radius, escape)

        if task.box is None:
            return minimise(model(at))
        return solve_within(task.box, at, model, minimise, escape)

    step = method.acceptance.propose(state.acceptance, solve)
    step = step._replace(products=jnp.asarray(step.products, jnp.int32))
    step = select(wanted, step, vectors.zeros_like(step))
    no = jnp.zeros((), bool)
    return Proposal(vectors.plus(at.x, step.vector), step, state.reference.level, no, no)


def _move(state: State, point: Point, trial: Trial) -> State:
    """Take the trial point if it was accepted, and remember the lowest point."""
    current, past, moved = current_point(state), state.progress, trial.accepted
    lower = (state.best.f == jnp.inf) | (trial.finite & (point.f < state.best.f))
    leaving = moved & past.at_best & (point.f > state.value)
    # The best point is copied only when it will not be the iterate.
    pending, best = vectors.changed_if(
        jnp.where(lower, ~moved, leaving), lambda _: select(lower, point, current), state.best
    )
    # `pending` is False. Waiting for it lets XLA overwrite x and its gradient in place.
    x, value, grad, aux = select(moved | pending, point, current)
    return state._replace(
        x=x,
        value=value,
        grad=grad,
        aux=aux,
        grad_norm=jnp.where(moved, trial.new.grad_norm, state.grad_norm),
        best=best._replace(f=jnp.where(lower, point.f, state.best.f)),
        progress=Progress(
            starting=jnp.zeros((), bool),
            at_best=jnp.where(lower, moved, past.at_best & ~leaving),
            peak_value=jnp.maximum(past.peak_value, jnp.abs(value)),
            longest=jnp.maximum(past.longest, jnp.where(moved, trial.length, 0)),
        ),
    )


def _update_parts(
    method: TrustRegion, state: State, here: Iterate, trial: Trial, verdict: Verdict
) -> State:
    model = method.model.update(state.model, trial)
    outcome = trial._replace(ratio=verdict.ratio, length=verdict.length)
    quadratic = method.model.quadratic(model, here)
    radius, rule = select(
        verdict.concluded,
        method.radius.update(state.radius_rule, state.radius, outcome, quadratic),
        (state.radius, state.radius_rule),
    )
    reference = select(
        trial.accepted | (verdict.concluded & method.reference_on_rejection),
        advance_reference(method.reference, state.reference, here.value, here.grad_norm),
        state.reference,
    )
    radius, rule, reference, acceptance = shortcuts.either(
        trial.first,
        lambda: start_parts(method, model, here),
        lambda: (radius, rule, reference, state.acceptance),
    )
    return state._replace(
        model=model, radius=radius, radius_rule=rule, reference=reference, acceptance=acceptance
    )


def iterate(
    task: Task, state: State, goes_on: Callable[[State], Array], notes: Any, observe: Observer
) -> tuple[State, Any]:
    """Make passes for as long as `goes_on` holds."""

    # Under vmap JAX would copy the notes on each pass to protect the runs that have finished, and a
    # history would cost quadratic time. So `observe` protects the notes, and the body the state.
    def body(carry: tuple[State, Any]) -> tuple[State, Any]:
        before, notes = carry
        notes, after = observe(notes, before, *advance(task, before), goes_on(before))
        if notes is not None:
            after = select(lanes.if_batched(goes_on(before)), after, before)
        return after, notes

    def condition(carry: tuple[State, Any]) -> Array:
        return goes_on(carry[0]) if notes is None else lanes.any_lane(goes_on(carry[0]))

    return single_kernel.call(functools.partial(lax.while_loop, condition, body), (state, notes))


def blank_state(task: Task, x: PyTree) -> State:
    """A state with the right shapes and no knowledge. `restart` makes it ready to run."""
    objective, method, test, box = task
    vector = layout.to_vector(x)
    zero, count = jnp.zeros((), vectors.dtype(vector)), jnp.zeros((), jnp.int32)
    value = jnp.full((), jnp.inf, objective.value_dtype(x))
    grad = layout.gradient_from_vector(vectors.zeros_like(vector), x)
    point = Point(x, value, grad, vectors.zeros_shaped(objective.output()[1]))
    at, model = trials.as_iterate(objective, point, zero, box), method.model.init(vector)
    radius, rule, reference, acceptance = vectors.zeros_shaped(
        jax.eval_shape(lambda: start_parts(method, model, at))
    )
    counts = dict.fromkeys(("status", "steps", "nit", "nfev", "njev", "nhev"), count)
    return State(
        *point,
        grad_norm=zero,
        radius=radius,
        **counts,
        model=model,
        reference=reference,
        radius_rule=rule,
        acceptance=acceptance,
        best=point,
        progress=Progress(count > 0, count > 0, value, zero),
        check=test.init(at),
        checksum=jnp.zeros((), jnp.uint32),
    )


def restart(task: Task, state: State) -> State:
    """Forget the values seen so far, and keep the curvature: the objective may have changed."""
    yes = jnp.ones((), bool)
    return state._replace(
        status=jnp.full_like(state.status, Status.RUNNING),
        best=state.best._replace(f=jnp.full_like(state.value, jnp.inf)),
        progress=Progress(yes, yes, jnp.zeros_like(state.value), jnp.zeros_like(state.radius)),
        check=task.test.restart(state),
    )
