"""A method as a sequence of stages, each of which is the same loop over the same `State`.

A method of one stage is the usual case, and compiles to the loop alone.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout
from jaxtr.core import loop
from jaxtr.core.method import TrustRegion
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Handover, Model, Subproblem, Trial
from jaxtr.core.state import Stage, State, hand_over
from jaxtr.core.status import Status


@part
class Staged(TrustRegion):
    """A method that, when `handover` says so, goes on with the next model and subproblem.

    The other parts serve every stage. With `take_turns`, the last stage hands back to the first.
    """

    later: tuple[tuple[Model, Subproblem], ...] = ()
    handover: Handover | None = None
    take_turns: bool = static(False)


def in_stages(first: TrustRegion, *later: tuple[Model, Subproblem], **options: Any) -> Staged:
    fields = {name: value for name, value in vars(first).items() if name != "_kind"}
    return Staged(**fields, later=later, **options)


def methods_of(method: TrustRegion) -> list[TrustRegion]:
    later = method.later if isinstance(method, Staged) else ()
    return [method, *(dataclasses.replace(method, model=m, subproblem=s) for m, s in later)]


class Plan(NamedTuple):
    """The task of each stage, and what drivers do with them."""

    tasks: tuple[loop.Task, ...]

    @property
    def is_staged(self) -> bool:
        return len(self.tasks) > 1

    def blank_state(self, x: layout.PyTree) -> State:
        """A state whose first pass evaluates x."""
        state = loop.blank_state(self.tasks[0], x)
        if self.is_staged:
            later = (task.method.model.init(layout.to_vector(x)) for task in self.tasks[1:])
            stage = Stage(state.steps, self._method.handover.init(state.radius.dtype))
            state = state._replace(model=(state.model, *later), stage=stage)
        return self.restart(state)

    def restart(self, state: State) -> State:
        if self.is_staged:
            state = hand_over(state, jnp.ones((), bool), 0)
        return loop.restart(self.tasks[0], state)

    def goes_on(self, state: State, last_step: Array) -> Array:
        """Whether the run has neither ended nor made `last_step` trials."""
        # A check that is under way may finish, since it makes no trial unless it finds a way down.
        overtime = state.progress.starting | self.tasks[0].test.is_checking(state)
        return (state.status == Status.RUNNING) & (state.steps < last_step + overtime)

    def next_stage(self, state: State, last_step: Array) -> Array:
        """The stage that has work to do, or −1."""
        return jnp.where(self.goes_on(state, last_step), state.stage.number, -1)

    def can_be_left(self, number: int) -> bool:
        return self.is_staged and (number + 1 < len(self.tasks) or self._method.take_turns)

    def advance(self, number: int, state: State) -> tuple[State, Trial]:
        """One pass of a stage."""
        after, trial = loop.advance(self.tasks[number], self._entered(number, state))
        return self._left(number, self._weigh_handover(number, after, trial), state), trial

    def iterate(
        self, state: State, last_step: Array, notes: Any, observe: loop.Observer, only: int | None
    ) -> tuple[State, Any]:
        """Make passes while the run `goes_on`: in any stage, or in the one given by `only`."""

        def each_in_turn(carry: tuple[State, Any]) -> tuple[State, Any]:
            for number in range(len(self.tasks)) if only is None else [only]:
                carry = self._iterate_stage(number, *carry, last_step, observe)
            return carry

        if only is None and self.can_be_left(len(self.tasks) - 1):
            return lax.while_loop(
                lambda carry: self.goes_on(carry[0], last_step), each_in_turn, (state, notes)
            )
        return each_in_turn((state, notes))

    def _iterate_stage(
        self, number: int, state: State, notes: Any, last_step: Array, observe: loop.Observer
    ) -> tuple[State, Any]:
        def goes_on(state: State) -> Array:
            if self.is_staged:
                return self.next_stage(state, last_step) == number
            return self.goes_on(state, last_step)

        def watch(notes: Any, before: State, after: State, trial: Trial, live: Array) -> Any:
            return observe(notes, before, self._weigh_handover(number, after, trial), trial, live)

        entered = self._entered(number, state)
        after, notes = loop.iterate(self.tasks[number], entered, goes_on, notes, watch)
        return self._left(number, after, state), notes

    def _weigh_handover(self, number: int, state: State, trial: Trial) -> State:
        if not self.can_be_left(number):
            return state
        evidence, due = self._method.handover.update(state.stage.evidence, trial)
        due &= self.tasks[number].test.is_stepping(state) & ~state.progress.starting
        state = state._replace(stage=state.stage._replace(evidence=evidence))
        return hand_over(state, due, (number + 1) % len(self.tasks))

    def _entered(self, number: int, state: State) -> State:
        """The state as a stage's loop sees it: with that stage's model alone."""
        return state._replace(model=state.model[number]) if self.is_staged else state

    def _left(self, number: int, state: State, before: State) -> State:
        if not self.is_staged:
            return state
        models = (*before.model[:number], state.model, *before.model[number + 1 :])
        return state._replace(model=models)

    @property
    def _method(self) -> Any:
        return self.tasks[0].method
