"""The one loop that every method runs.

Each pass evaluates the objective once: at the start, at a trial point or at a point that the stop
test chooses. So the objective has a single call site, and is compiled once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import select
from jaxtr.core import progress
from jaxtr.core import trial as trials
from jaxtr.core.box import Box, solve_within
from jaxtr.core.method import TrustRegion, advance_reference, start_parts
from jaxtr.core.objective import Objective, Point
from jaxtr.core.protocols import Iterate, Quadratic, Step, Trial, Verdict
from jaxtr.core.state import State, as_iterate, current_point
from jaxtr.core.status import Status
from jaxtr.stopping import check as stopping
from jaxtr.stopping import ending
from jaxtr.stopping.check import ESCAPE, PROBE, SHAKE, START, STEP, Stopping
from jaxtr.xla import lanes, single_kernel

Notes = TypeVar("Notes")


class Task(NamedTuple):
    """What stays fixed during a run."""

    objective: Objective
    method: TrustRegion
    stopping: Stopping
    box: Box | None = None


def blank_state(task: Task, x: PyTree) -> State:
    """A state whose first pass evaluates x."""
    objective, method, _, box = task
    vector = layout.to_vector(x)
    zero, count = jnp.zeros((), vectors.dtype(vector)), jnp.zeros((), jnp.int32)
    value = jnp.full((), jnp.inf, objective.value_dtype(x))
    grad = layout.gradient_from_vector(vectors.zeros_like(vector), x)
    point = Point(x, value, grad, _zeros(objective.output()[1]))
    at, model = as_iterate(objective, point, zero, box), method.model.init(vector)
    return State(
        x=x,
        value=value,
        grad=grad,
        aux=point.aux,
        grad_norm=zero,
        status=count + Status.RUNNING,
        **dict.fromkeys(("steps", "nit", "nfev", "njev", "nhev"), count),
        model=model,
        **_zeros(jax.eval_shape(lambda: start_parts(method, model, at))),
        best=point,
        progress=progress.start(at, count),
        check=stopping.start(vector),
        checksum=jnp.zeros((), jnp.uint32),
    )


def restart(state: State) -> State:
    """Forget the values seen so far, and keep the curvature: the objective may have changed."""
    check = stopping.start(layout.to_vector(state.x))._replace(extent=state.check.extent)
    return state._replace(check=check, status=jnp.full_like(state.status, Status.RUNNING))


def iterate(
    task: Task,
    state: State,
    last_step: Array,
    notes: Notes,
    observe: Callable[[Notes, State, State, Trial], tuple[Notes, State]] | None = None,
) -> tuple[State, Notes]:
    """Make passes until the run ends or has made `last_step` trials; it is then still RUNNING."""

    # Under vmap JAX would copy the notes on each pass to protect finished lanes, and a history
    # would cost quadratic time. So `observe` protects the notes, and the body the state.
    keeps_notes = notes is not None

    def body(carry: tuple[State, Notes]) -> tuple[State, Notes]:
        before, notes = carry
        after, trial = advance(task, before)
        if observe is not None:
            notes, after = observe(notes, before, after, trial)
        if keeps_notes:
            after = select(lanes.if_batched(goes_on(before, last_step)), after, before)
        return after, notes

    def condition(carry: tuple[State, Notes]) -> Array:
        live = goes_on(carry[0], last_step)
        return lanes.any_lane(live) if keeps_notes else live

    def run(carry: tuple[State, Notes]) -> tuple[State, Notes]:
        return lax.while_loop(condition, body, carry)

    return single_kernel.call(run, (state, notes))


def goes_on(state: State, last_step: Array) -> Array:
    # A check that is under way may finish, since it makes no trial unless it finds a way down.
    stepping = (state.check.phase == STEP) | (state.check.phase == SHAKE)
    checking = ~stepping & (state.check.attempts == 0)
    within = state.steps < last_step + checking
    return (state.status == Status.RUNNING) & within


def advance(task: Task, state: State) -> tuple[State, Trial]:
    """One pass: propose a point, evaluate it, judge it, update the parts, test for the end."""
    objective, method, test, box = task
    eps = stopping.precisions(objective, state.x)
    old = as_iterate(objective, current_point(state), state.grad_norm, box)

    step = _propose(task, state, old, eps)
    point, evaluated = _evaluate(task, state, old, step, eps)
    trial = _measure(task, state, old, point, step)

    verdict, acceptance = method.acceptance.judge(state.acceptance, trial)
    counted = evaluated & ~(trial.first | trial.probe)
    accepted = trial.first | (counted & verdict.accepted & trial.finite)
    no = jnp.zeros((), bool)
    check, passed, failed = state.check, no, no
    if test.probes:
        check, passed, failed, falling = stopping.judge_probe(
            check, trial, eps, method.padded_ratio
        )
        accepted |= falling
    elif test.shakes(method):
        accepted |= (check.phase == SHAKE) & trial.finite
        verdict = verdict._replace(concluded=verdict.concluded & (check.phase != SHAKE))
    trial = trial._replace(accepted=accepted, successful=verdict.successful)

    limited, rung = step.length >= 0.75 * state.radius, state.check.ladder.rung
    state = state._replace(
        acceptance=select(counted, acceptance, state.acceptance),
        check=check,
        steps=state.steps + counted,
        nit=state.nit + (accepted & ~trial.first),
        nfev=state.nfev + evaluated,
        njev=state.njev + evaluated,
        nhev=state.nhev + _hessian_products(method, step, trial),
    )
    state = _move(state, point, trial, objective.eps)
    here = as_iterate(objective, current_point(state), state.grad_norm, box)
    state = _update_parts(
        task, state, here, trial, verdict._replace(concluded=verdict.concluded & counted)
    )
    event = ending.Event(trial, here, limited, rung, passed, failed)
    return ending.decide(test, method, state, event, eps), trial


def _propose(task: Task, state: State, at: Iterate, eps: tuple[float, ...]) -> Step:
    method, phase = task.method, state.check.phase
    escape = (phase == ESCAPE) if task.stopping.escapes(method) else False

    def solve(wanted: Array | bool) -> Step:
        radius = jnp.where(wanted & ((phase == STEP) | (phase == ESCAPE)), state.radius, 0)
        model = functools.partial(method.model.quadratic, state.model)

        def minimise(quadratic: Quadratic) -> Step:
            return method.subproblem.solve(quadratic, radius, escape)

        if task.box is None:
            return minimise(model(at))
        return solve_within(task.box, at, model, minimise, escape)

    def counting(step: Step) -> Step:
        return step._replace(products=jnp.asarray(step.products, jnp.int32))

    def by_method() -> Step:
        step = counting(method.acceptance.propose(state.acceptance, solve))
        return select((phase == START) | (phase == SHAKE), vectors.zeros_like(step), step)

    if not task.stopping.probes:
        return by_method()
    return lax.cond(
        phase == PROBE, lambda: counting(stopping.probe_step(state, at, eps, task.box)), by_method
    )


def _evaluate(
    task: Task, state: State, at: Iterate, step: Step, eps: tuple[float, ...]
) -> tuple[Point, Array]:
    moved = jax.tree.map(lax.add, at.x, step.vector)
    if task.stopping.shakes(task.method):
        moved = stopping.shaken(state, moved, at.free, eps)
    if task.box is not None:  # A step that is not finite would pass through the clip.
        moved = task.box.clip(jax.tree.map(lambda m, x: jnp.where(m == m, m, x), moved, at.x))
    x = layout.from_vector(moved, state.x)
    if task.stopping.goes_back(task.method):
        x = select((state.check.phase == START) & state.check.went_back, state.best.x, x)
    if not task.stopping.escapes(task.method):
        return task.objective.evaluate(x), jnp.ones((), bool)
    # An escape that finds no negative curvature has no step to try.
    needed = (state.check.phase != ESCAPE) | (step.length != 0)
    known = current_point(state)
    found = lax.cond(needed, lambda: task.objective.evaluate(x)[1:], lambda: known[1:])
    return Point(x, *found), needed


def _measure(task: Task, state: State, old: Iterate, point: Point, step: Step) -> Trial:
    phase = state.check.phase
    # A way out of a stationary point must lead down from it, whatever the reference allows.
    level = jnp.where(phase == ESCAPE, old.value, state.reference.level)
    new, first = as_iterate(task.objective, point, box=task.box), phase == START
    before, after = layout.gradient_to_vector(state.grad), layout.gradient_to_vector(point.g)
    y = vectors.minus(after, select(first, after, before))
    if task.box is not None:  # On a bound, the gradient may well be infinite.
        y = vectors.masked(jax.tree.map(lambda y: jnp.where(jnp.isinf(y), 0, y), y), old.free)
    trial = trials.measure(old, new, y, step, level, first)
    if task.stopping.probes:
        trial = trial._replace(probe=phase == PROBE)
    if task.method.padded_ratio:
        return trials.with_padded_ratio(trial)
    return trials.with_scale_free_ratio(trial, step, state.progress, task.objective.eps)


def _hessian_products(method: TrustRegion, step: Step, trial: Trial) -> Array | int:
    products = getattr(method.model, "products", None)
    return 0 if products is None else products(step, trial)


def _move(state: State, point: Point, trial: Trial, eps: float) -> State:
    """Take the trial point if it was accepted, and keep the records of the run."""
    current = current_point(state)
    # The best point is copied only when it will not be the iterate.
    lower = trial.first | (trial.finite & (point.f < state.best.f))
    leaving = trial.accepted & state.progress.at_best & (point.f > state.value)
    pending, best = vectors.at_most_once(
        jnp.where(lower, ~trial.accepted, leaving),
        lambda _: select(lower, point, current),
        state.best,
    )
    # `pending` is False. Waiting for it lets XLA overwrite x and its gradient in place.
    x, value, grad, aux = select(trial.accepted | pending, point, current)
    records = progress.update(state.progress, trial, state.best.f, state.steps, eps)
    at_best = jnp.where(lower, trial.accepted, state.progress.at_best & ~leaving)
    records = records._replace(at_best=at_best)
    fresh = trial.first & ~state.check.went_back
    return state._replace(
        x=x,
        value=value,
        grad=grad,
        aux=aux,
        grad_norm=jnp.where(trial.accepted, trial.new.grad_norm, state.grad_norm),
        best=best._replace(f=jnp.where(lower, point.f, state.best.f)),
        progress=select(fresh, progress.start(trial.new, state.steps), records),
    )


def _update_parts(task: Task, state: State, here: Iterate, trial: Trial, verdict: Verdict) -> State:
    method = task.method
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
    continued = {
        "radius": radius,
        "radius_rule": rule,
        "reference": reference,
        "acceptance": state.acceptance,
    }
    parts = lax.cond(trial.first, lambda: start_parts(method, model, here), lambda: continued)
    return state._replace(model=model, **parts)


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
