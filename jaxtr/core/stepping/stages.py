"""A method as a sequence of stages, each of which is the same loop over the same `State`.

A stage ends when its rule or the stop test says so. The next then starts its parts afresh from x,
and the first follows the last. A method of one stage compiles to the loop alone.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.core.method import TrustRegion
from jaxtr.core.part import part
from jaxtr.core.protocols import Handover, Trial
from jaxtr.core.state import Stage, State, hand_over
from jaxtr.core.status import Status
from jaxtr.core.stepping import loop
from jaxtr.core.stepping.limits import Limits, fixed_work, has_inner_solves, rationed, work_of
from jaxtr.xla import single_kernel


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

    def blank_state(self, x: layout.PyTree) -> State:
        """A state whose first pass evaluates x."""
        state = loop.blank_state(self.tasks[0], x)
        if self.until:
            models = tuple(task.method.model.init(layout.to_vector(x)) for task in self.tasks)
            state = state._replace(model=models)
        return self.restart(state)

    def restart(self, state: State) -> State:
        if self.until:
            evidence = tuple(rule.init(state.radius.dtype) for rule in self.until)
            state = state._replace(stage=Stage(jnp.zeros_like(state.steps), evidence))
        return loop.restart(self.tasks[0], state)

    def without_models(self, state: State) -> State:
        """A run that never pauses within a stage need hold a model only during its own stage."""
        return state._replace(model=None) if self.until else state

    def goes_on(self, state: State, limits: Limits, number: int | None = None) -> Array:
        """Whether the run has not ended, and may make another pass; if given, in that stage."""
        # A check that is under way may finish, since it makes no trial unless it finds a way down.
        overtime = state.progress.starting | self.tasks[0].test.is_checking(state)
        within = state.steps < limits.steps + vectors.one_if(overtime)
        if limits.work is not None:
            unevaluated = state.progress.starting & (state.best.f == jnp.inf)
            within &= unevaluated | (self._next_cost(state, number) <= limits.work - work_of(state))
        if limits.pause is not None:  # A plain call, whose time goes mostly into compiling.
            within &= single_kernel.below_in_separate_kernels(work_of(state), limits.pause)
        if self.until and number is not None:
            within &= state.stage.number == number
        return (state.status == Status.RUNNING) & within

    def _next_cost(self, state: State, number: int | None) -> Array | int:
        """The least work that must be left for a pass to begin."""

        def cost(task: loop.Task) -> Array | int:
            if not has_inner_solves(task):
                return fixed_work(task, state.x)
            # A search for negative curvature that was cut short would pass a saddle point.
            search = getattr(task.method.subproblem, "lanczos_steps", 1)
            inner = jnp.where(task.test.is_stepping(state), 1, search).astype(jnp.int32)
            return fixed_work(task, state.x) + inner

        if number is not None or not self.until:
            return cost(self.tasks[number or 0])
        return lax.select_n(state.stage.number, *(jnp.int32(cost(task)) for task in self.tasks))

    def next_stage(self, state: State, limits: Limits) -> Array:
        """The stage that has work to do, or −1."""
        return jnp.where(self.goes_on(state, limits), state.stage.number if self.until else 0, -1)

    def advance(
        self, number: int, state: State, limits: Limits | None = None
    ) -> tuple[State, Trial]:
        """One pass of a stage."""
        after, trial = loop.advance(self._task(number, state, limits), self.entered(number, state))
        return self._left(number, self._weigh_handover(number, after, trial), state), trial

    def iterate(
        self, state: State, limits: Limits, notes: Any, observe: loop.Observer, only: int | None
    ) -> tuple[State, Any]:
        """Make passes while the run `goes_on`: in any stage, or in the one given by `only`."""

        def each_in_turn(carry: tuple[State, Any]) -> tuple[State, Any]:
            state, notes = carry
            for number in range(len(self.tasks)) if only is None else [only]:
                entered = self.entered(number, state)
                after, notes = self.iterate_entered(number, entered, limits, notes, observe)
                state = self._left(number, after, state)
            return state, notes

        if only is not None or not self.until:
            return each_in_turn((state, notes))
        cycle = functools.partial(lax.while_loop, lambda c: self.goes_on(c[0], limits))
        return single_kernel.call(functools.partial(cycle, each_in_turn), (state, notes))

    def iterate_entered(
        self, number: int, state: State, limits: Limits, notes: Any, observe: loop.Observer
    ) -> tuple[State, Any]:
        """Make one stage's passes, from a state that `entered` has given that stage's model."""

        def watch(notes: Any, before: State, after: State, trial: Trial, live: Array) -> Any:
            return observe(notes, before, self._weigh_handover(number, after, trial), trial, live)

        goes_on = functools.partial(self.goes_on, limits=limits, number=number)
        return loop.iterate(self._task(number, state, limits), state, goes_on, notes, watch)

    def _task(self, number: int, state: State, limits: Limits | None) -> loop.Task:
        task = self.tasks[number]
        if limits is None or limits.work is None or not has_inner_solves(task):
            return task
        last = limits.work if limits.cut is None else limits.cut
        return rationed(task, last - fixed_work(task, state.x))

    def _weigh_handover(self, number: int, state: State, trial: Trial) -> State:
        if not self.until:
            return state
        found, due = self.until[number].update(state.stage.evidence[number], trial)
        due &= self.tasks[number].test.is_stepping(state) & ~state.progress.starting
        stage = state.stage._replace(evidence=_with(state.stage.evidence, number, found))
        return hand_over(state._replace(stage=stage), due, (number + 1) % len(self.tasks))

    def entered(self, number: int, state: State) -> State:
        """The state as a stage's loop sees it: with that stage's model alone."""
        if not self.until:
            return state
        model = self._new_model(number, state) if state.model is None else state.model[number]
        return state._replace(model=model)

    def _left(self, number: int, state: State, before: State) -> State:
        if not self.until:
            return state
        if before.model is None:
            return state._replace(model=None)
        ended = (before.stage.number == number) & (state.stage.number != number)
        model = vectors.select(ended, self._new_model(number, state), state.model)
        return state._replace(model=_with(before.model, number, model))

    def _new_model(self, number: int, state: State) -> Any:
        return self.tasks[number].method.model.init(layout.to_vector(state.x))


def _with(entries: tuple[Any, ...], index: int, entry: Any) -> tuple[Any, ...]:
    return (*entries[:index], entry, *entries[index + 1 :])
