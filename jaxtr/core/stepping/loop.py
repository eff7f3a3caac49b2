"""The one loop that every method runs. It only steps: the verdict comes after it.

A pass is `propose`, an evaluation, and `update`. The first takes no step, and evaluates the start.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import one_if, select, where
from jaxtr.core.method import TrustRegion, advance_reference, is_exact, start_parts
from jaxtr.core.objective import Objective, Point
from jaxtr.core.protocols import Iterate, Quadratic, Step, StopTest, Trial, Verdict, ability
from jaxtr.core.state import Course, State, current_point
from jaxtr.core.status import Status
from jaxtr.core.stepping import trial as trials
from jaxtr.core.stepping.box import Box, solve_within
from jaxtr.xla import flow, lanes, shortcuts

# (notes, before, after, trial, live) -> (notes, after), called after each pass. Under vmap the
# loop's body also runs for members of the batch that have finished, and then `live` is False.
# After a verdict it is called without a trial.
Observer: TypeAlias = Callable[[Any, State, State, Any, Array], tuple[Any, State]]

# Negative curvature that so many ever shorter steps cannot use is rounding error.
_MOST_ESCAPES = 12


class Task(NamedTuple):
    """What stays fixed while the loop runs."""

    objective: Objective
    method: TrustRegion
    test: StopTest
    box: Box | None
    stage: int


class Proposal(NamedTuple):
    x: PyTree  # To be evaluated.
    step: Step  # Zero unless the point is a trial.


def iterate_of(task: Task, state: State) -> Iterate:
    objective = task.test.view(task.objective, state)
    return trials.as_iterate(objective, current_point(state), state.grad_norm, task.box)


def propose(task: Task, state: State, most_products: Array | None = None) -> Proposal:
    """Minimise the model within the radius, which gives the step d and the point x + d."""
    method, course, at = task.method, state.progress, iterate_of(task, state)
    wanted, escape = ~(course.starting | course.at_target), is_exact(method) and course.escape > 0
    model = functools.partial(method.model.quadratic, state.model)

    def solve(needed: Array | bool) -> Step:
        def minimise(quadratic: Quadratic, spent: Array | int = 0) -> Step:
            budget = {} if most_products is None else {"most_products": most_products - spent}
            radius = where(wanted & needed, state.radius, 0)
            return method.subproblem.solve(quadratic, radius, escape, **budget)

        if task.box is None:
            return minimise(model(at))
        return solve_within(task.box, at, model, minimise, escape)

    step = method.acceptance.propose(state.acceptance, solve)
    step = step._replace(products=jnp.asarray(step.products, jnp.int32))
    step = jax.tree.map(lambda leaf: where(wanted, leaf, 0), step)
    x = select(course.at_target, course.target, vectors.plus(at.x, step.vector))
    x = x if task.box is None else task.box.project(x, at.x)
    return Proposal(layout.from_vector(x, state.x), step)


def update(
    task: Task, state: State, step: Step, point: Point, evaluations: Array | int
) -> tuple[State, Trial]:
    """Accept or reject the evaluated point, then update x, B, the radius and the reference."""
    method, old, escaping = task.method, iterate_of(task, state), state.progress.escape > 0
    # A way out of a stationary point must lead down from there, whatever the reference allows.
    level = state.reference.level
    level = where(escaping, state.value, level) if is_exact(method) else level
    trial = trials.measure(state, old, point, step, level, task.box, method.padded_ratio)
    verdict, acceptance = method.acceptance.judge(state.acceptance, trial)
    is_trial = ~(trial.first | trial.probe)
    if is_exact(method):
        is_trial &= ~escaping | (step.length != 0)
    accepted = trial.finite & (trial.first | (is_trial & verdict.accepted))
    trial = trial._replace(accepted=accepted, successful=verdict.successful)
    verdict = verdict._replace(concluded=verdict.concluded & is_trial)

    products = ability(method.model, "products")
    after = _move(state, point, trial)._replace(
        acceptance=select(is_trial, acceptance, state.acceptance),
        steps=state.steps + one_if(is_trial),
        nit=state.nit + one_if(trial.accepted & ~trial.first),
        nfev=state.nfev + evaluations,
        njev=state.nfev + evaluations,
        nhev=state.nhev + jnp.asarray(products(step, trial), jnp.int32) if products else state.nhev,
    )
    here = iterate_of(task, after)
    after = _update_parts(method, after, here, trial, verdict)
    after = _after_escape(after, trial, is_trial) if is_exact(method) else after
    return after._replace(check=task.test.watch(task.stage, state, after, trial, here)), trial


def _move(state: State, point: Point, trial: Trial) -> State:
    """Take the trial point if it was accepted or is a start, and remember the lowest point."""
    current, course, moved = current_point(state), state.progress, trial.accepted | trial.first
    lower = (state.best.f == jnp.inf) | (trial.finite & (point.f < state.best.f))
    leaving = moved & course.at_best & (point.f > state.value)
    # The best point is copied only when it will not be the iterate.
    never, best = vectors.changed_if(
        where(lower, ~moved, leaving), lambda _: select(lower, point, current), state.best
    )
    # A false dependency, so that the best point is copied before x is overwritten in place.
    x, value, grad, aux = select(moved | never, point, current)
    no, at_best = jnp.zeros((), bool), where(lower, moved, course.at_best & ~leaving)
    return state._replace(
        x=x,
        value=value,
        grad=grad,
        aux=aux,
        grad_norm=where(moved, trial.new.grad_norm, state.grad_norm),
        best=best._replace(f=where(lower, point.f, state.best.f)),
        progress=course._replace(starting=no, at_target=no, at_best=at_best),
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
    # A probe follows steps that came to nothing, so their radius is of no use either.
    either = shortcuts.either if vectors.is_long(here.x) else shortcuts.both
    radius, rule, reference, acceptance = either(
        trial.first | trial.probe,
        lambda: start_parts(method, model, here),
        lambda: (radius, rule, reference, state.acceptance),
    )
    return state._replace(
        model=model, radius=radius, radius_rule=rule, reference=reference, acceptance=acceptance
    )


def _after_escape(state: State, trial: Trial, was_trial: Array) -> State:
    """The verdict has found x stationary. It stands unless negative curvature leads down."""
    attempt = state.progress.escape
    in_vain = (attempt > 0) & ~(trial.accepted | trial.first)
    stands = in_vain & (~was_trial | (attempt >= _MOST_ESCAPES))
    attempt = where(in_vain & ~stands, attempt + 1, where(trial.first, attempt, 0))
    return state._replace(
        status=where(stands, int(Status.CONVERGED), state.status),
        progress=state.progress._replace(escape=attempt),
    )


def iterate(
    advance: Callable[[State], tuple[State, Trial]],
    state: State,
    goes_on: Callable[[State], Array],
    notes: Any,
    observe: Observer,
) -> tuple[State, Any]:
    """Make passes for as long as `goes_on` holds."""

    # Under vmap JAX would copy the notes on each pass to protect the runs that have finished, and a
    # history would cost quadratic time. So `observe` protects the notes, and the body the state.
    def body(carry: tuple[State, Any]) -> tuple[State, Any]:
        before, notes = carry
        live = jnp.ones((), bool) if notes is None and observe is unobserved else goes_on(before)
        notes, after = observe(notes, before, *advance(before), live)
        if notes is not None:
            after = select(lanes.if_batched(live), after, before)
        return after, notes

    def condition(carry: tuple[State, Any]) -> Array:
        return goes_on(carry[0]) if notes is None else lanes.any_lane(goes_on(carry[0]))

    return flow.while_loop(condition, body, (state, notes))


def unobserved(notes: Any, before: State, after: State, trial: Trial, live: Array) -> Any:
    return notes, after


def blank_state(task: Task, x: PyTree) -> State:
    """A state with the right shapes and no knowledge. `restart` makes it ready to run."""
    objective, method = task.objective, task.method
    vector = layout.to_vector(x)
    zero, count = jnp.zeros((), vectors.dtype(vector)), jnp.zeros((), jnp.int32)
    value = jnp.full((), jnp.inf, objective.value_dtype(x))
    grad = layout.gradient_from_vector(vectors.zeros_like(vector), x)
    point = Point(x, value, grad, vectors.zeros_shaped(objective.output()[1]))
    at, model = trials.as_iterate(objective, point, zero, task.box), method.model.init(vector)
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
        progress=Course(count > 0, count > 0, at.grad, count, count > 0, jnp.zeros_like(value)),
        check=None,
        checksum=jnp.zeros((), jnp.uint32),
    )


def restart(test: StopTest, state: State) -> State:
    """Forget the values seen so far, and keep the curvature: the objective may have changed."""
    yes, count, zero = jnp.ones((), bool), jnp.zeros((), jnp.int32), jnp.zeros_like(state.value)
    return state._replace(
        status=jnp.full_like(state.status, Status.RUNNING),
        best=state.best._replace(f=jnp.full_like(state.value, jnp.inf)),
        progress=Course(yes, ~yes, state.progress.target, count, yes, zero),
        check=test.start(state),
    )
