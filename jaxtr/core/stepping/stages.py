"""A method as a sequence of stages, each of which is the same loop over the same `State`.

A stage ends when its rule or the verdict says so. The next then starts its parts afresh from x,
and the first follows the last.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.namespaces import TRACED
from jaxtr.algebra.vectors import Vector, where
from jaxtr.core.method import TrustRegion
from jaxtr.core.objective import Objective, Point
from jaxtr.core.part import part
from jaxtr.core.protocols import Handover, StopTest, Trial, ability
from jaxtr.core.state import Stage, State
from jaxtr.core.status import Status
from jaxtr.core.stepping import loop
from jaxtr.core.stepping.box import Box, evaluate_within
from jaxtr.core.stepping.limits import Limits, least_work, products_allowed, work_of
from jaxtr.xla import flow

# From so many variables the stages share their memory, though each then compiles its own verdict.
_LARGE = 100_000


@part
class Staged(TrustRegion):
    """A method that others follow. It is a `TrustRegion`, so that its parts can be replaced."""

    later: tuple[TrustRegion, ...] = ()
    until: tuple[Handover, ...] = ()  # A rule for each stage.


def in_stages(first: TrustRegion, *later: TrustRegion, until: tuple[Handover, ...]) -> Staged:
    fields = {name: value for name, value in vars(first).items() if name != "_kind"}
    return Staged(**fields, later=later, until=until)


def methods_of(first: TrustRegion) -> list[TrustRegion]:
    """Each stage's method. Only models have a state apiece, so the other parts must be alike."""

    def fitted(method: TrustRegion) -> TrustRegion:
        roles = ("radius", "acceptance")
        unlike = [r for r in roles if type(getattr(method, r)) is not type(getattr(first, r))]
        return dataclasses.replace(method, **{r: getattr(first, r) for r in (*unlike, "reference")})

    return [first, *map(fitted, getattr(first, "later", ()))]


class Plan(NamedTuple):
    """The task of each stage and the rules that end them, with what drivers do with those."""

    tasks: tuple[loop.Task, ...]
    until: tuple[Handover, ...]  # Empty if there is one stage.
    # (the objective's inputs, x) -> the point and the evaluations that it took. It is jitted, so
    # that the stages and the verdict share one trace of the objective.
    evaluate: Callable[[list[Array], layout.PyTree], tuple[Point, Array]]

    @staticmethod
    def of(objective: Objective, stages: list[Any], test: StopTest, box: Box | None) -> "Plan":
        def evaluate(inputs: list[Array], x: layout.PyTree) -> tuple[Point, Array]:
            point, count = evaluate_within(box, dataclasses.replace(objective, inputs=inputs), x)
            return point, jnp.int32(count)

        tasks = (loop.Task(objective, each, test, box, n) for n, each in enumerate(stages))
        return Plan(tuple(tasks), stages[0].until if len(stages) > 1 else (), jax.jit(evaluate))

    @property
    def test(self) -> StopTest:
        return self.tasks[0].test

    def blank_state(self, x: layout.PyTree) -> State:
        """A state whose first pass evaluates x."""
        state = loop.blank_state(self.tasks[0], x)
        if self.until:
            state = state._replace(model=tuple(self.new_model(t.stage, state) for t in self.tasks))
        return self.restart(state)

    def restart(self, state: State) -> State:
        if self.until:
            first = jnp.zeros_like(state.steps)
            evidence = tuple(rule.init(state.radius.dtype) for rule in self.until)
            state = state._replace(stage=Stage(first, evidence, first))
        return loop.restart(self.test, state)

    def new_model(self, number: int, state: State) -> Any:
        return self.tasks[number].method.model.init(layout.to_vector(state.x))

    def can_step(self, state: State, limits: Limits, number: int | None = None) -> Array:
        """Whether the run may make another pass; if given, in that stage."""
        course = state.progress
        # These belong to a start or a verdict, and make no trial unless they find a way down.
        overtime = course.starting | (course.escape == 1)
        within = state.steps < limits.steps
        if limits.accepted is not None:
            within &= state.nit < limits.accepted
        within |= overtime
        if limits.work is not None:
            costs = [least_work(task, state) for task in self.tasks if number in (None, task.stage)]
            if len(costs) > 1:
                costs = [lax.select_n(state.stage.number, *map(jnp.int32, costs))]
            within &= costs[0] <= limits.work_left(state)
        within |= course.starting & self.test.is_new(state)  # A start is always evaluated.
        if limits.pause is not None:
            within &= work_of(state) < limits.pause
        if self.until and number is not None:
            within &= state.stage.number == number
        return (state.status == Status.RUNNING) & ~self.test.is_due(state) & within

    def can_judge(self, state: State, limits: Limits) -> Array:
        """Whether a verdict is due, and has not already run out of evaluations."""
        has_work = limits.work_left(state) >= (1 if self.tasks[0].box is None else 2)
        return self.test.is_due(state) & (has_work | ~self.test.was_cut(state))

    def goes_on(self, state: State, limits: Limits) -> Array:
        return self.can_step(state, limits) | self.can_judge(state, limits)

    def advance(self, number: int, state: State, limits: Limits) -> tuple[State, Trial]:
        """One pass of a stage, from a state that holds that stage's model alone."""
        task = self.tasks[number]
        x, step = loop.propose(task, state, products_allowed(task, state, limits))
        after, trial = loop.update(task, state, step, *self._evaluated(state, x))
        return self._weigh_handover(number, after, trial), trial

    def step_in(
        self, number: int, state: State, limits: Limits, notes: Any, observe: loop.Observer
    ) -> tuple[State, Any]:
        """Make such passes for as long as the run `can_step` in that stage."""
        advance = functools.partial(self.advance, number, limits=limits)
        goes_on = functools.partial(self.can_step, limits=limits, number=number)
        return loop.iterate(advance, state, goes_on, notes, observe)

    def judged(self, state: State, units: Vector, limits: Limits, wanted: Any = True) -> State:
        """The state after the verdict, if one is due. It leaves the models alone."""

        def judge(state: State) -> State:
            evaluate = functools.partial(self._evaluated, state)
            return self.test.judged(TRACED, state, units, evaluate, limits.work_left(state))

        bare = state._replace(model=None)
        bare = vectors.at_most_once(wanted & self.can_judge(bare, limits), judge, bare)[1]
        return bare._replace(model=state.model)

    def units(self, state: State) -> Vector:
        """The first stage's sizes of the variables, from a state that holds its model alone."""
        task, x = self.tasks[0], layout.to_vector(state.x)
        if not self.until:
            return None
        if state.model is None:  # The run is in the second stage, which has no use for them.
            return jax.tree.map(jnp.ones_like, x)
        if own := ability(task.method.model, "units"):
            return own(state.model, x)
        units = task.method.model.quadratic(state.model, loop.iterate_of(task, state)).units
        return jax.tree.map(jnp.ones_like, x) if units is None else units

    def step(
        self,
        state: State,
        limits: Limits,
        notes: Any,
        observe: loop.Observer,
        only: int | None = None,
    ) -> tuple[State, Any]:
        """Give each stage, or the one given by `only`, its turn to step."""
        for number in range(len(self.tasks)) if only is None else [only]:
            entered = self.with_fresh_model(number, self.entered(number, state))
            after, notes = self.step_in(number, entered, limits, notes, observe)
            state = self.left(number, after, state)
        return state, notes

    def iterate(
        self,
        state: State,
        limits: Limits,
        notes: Any,
        observe: loop.Observer,
        only: int | None = None,
    ) -> tuple[State, Any]:
        """Step and judge while the run `goes_on`: in any stage, or in the one given by `only`."""

        def goes_on(carry: tuple[State, Any]) -> Array:
            return self.can_step(carry[0], limits, only) | self.can_judge(carry[0], limits)

        def body(carry: tuple[State, Any]) -> tuple[State, Any]:
            state, notes = self.step(carry[0], limits, carry[1], observe, only)
            state = self.judged(state, self.units(self.entered(0, state)), limits)
            return observe(notes, state, state, None, jnp.ones((), bool))[::-1]

        return flow.while_loop(goes_on, body, (state, notes))

    def in_stage(self, number: int, state: State) -> State:
        """The state with a model for this stage, new if it had none, and for no other."""
        if not self.until:
            return state
        model, stage = state.model[number], state.stage
        if model is None:
            model = self.new_model(number, state)
            stage = stage._replace(last=where(stage.number == number, number, stage.last))
        return state._replace(model=_with((None,) * len(self.tasks), number, model), stage=stage)

    def without_models(self, state: State) -> State:
        return state._replace(model=(None,) * len(self.tasks)) if self.until else state

    def to_the_end(
        self, state: State, limits: Limits, notes: Any, observe: loop.Observer
    ) -> tuple[State, Any]:
        """`iterate`, for a run whose models are not wanted afterwards."""
        if not self.until or vectors.size(state.x) < _LARGE:
            return self.iterate(state, limits, notes, observe)

        def each_in_turn(carry: tuple[State, Any]) -> tuple[State, Any]:
            state, notes = carry
            for number in range(len(self.tasks)):
                entered = self.in_stage(number, state)
                state, notes = self.iterate(entered, limits, notes, observe, number)
                state = self.without_models(state)
            return state, notes

        start = (self.without_models(state), notes)
        return flow.while_loop(lambda carry: self.goes_on(carry[0], limits), each_in_turn, start)

    def entered(self, number: int, state: State) -> State:
        """The state as a stage's loop sees it: with that stage's model alone."""
        return state._replace(model=state.model[number]) if self.until else state

    def left(self, number: int, state: State, before: State) -> State:
        """Undo `entered`."""
        if not self.until:
            return state
        return state._replace(model=_with(before.model, number, state.model))

    def with_fresh_model(self, number: int, state: State) -> State:
        """A stage that takes over starts its model afresh, so a driver may drop the old one."""
        if not self.until:
            return state
        takes_over = (state.stage.number == number) & (state.stage.last != number)
        model = vectors.select(takes_over, self.new_model(number, state), state.model)
        last = where(takes_over, number, state.stage.last)
        return state._replace(model=model, stage=state.stage._replace(last=last))

    def _evaluated(self, state: State, x: layout.PyTree) -> tuple[Point, Array]:
        return self.evaluate(self.test.view(self.tasks[0].objective, state).inputs, x)

    def _weigh_handover(self, number: int, state: State, trial: Trial) -> State:
        if not self.until:
            return state
        found, wanted = self.until[number].update(state.stage.evidence[number], trial)
        wanted &= ~self.test.is_due(state) & (state.progress.escape == 0)
        following = where(wanted, (number + 1) % len(self.tasks), state.stage.number)
        return state._replace(
            stage=Stage(following, _with(state.stage.evidence, number, found), state.stage.last),
            progress=state.progress._replace(starting=wanted),
        )


def _with(entries: tuple[Any, ...], index: int, entry: Any) -> tuple[Any, ...]:
    return (*entries[:index], entry, *entries[index + 1 :])
