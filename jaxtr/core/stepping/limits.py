"""How far a run may go: in trials, and in work, which is evaluations plus products."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout
from jaxtr.core.protocols import Iterate, Proposal, Quadratic, Step, Trial
from jaxtr.core.state import State
from jaxtr.core.stepping import loop

UNLIMITED = 2**30 - 1  # The counters are 32-bit, and two limits may be added.


class Limits(NamedTuple):
    """Counts that the run does not pass."""

    steps: Any
    work: Any = None
    # For a slice of the run: the work at which it pauses, and at which it cuts an inner solve.
    pause: Any = None
    cut: Any = None

    def as_arrays(self) -> "Limits":
        def count(limit: Any) -> Array:
            return jnp.asarray(jnp.minimum(limit, UNLIMITED), jnp.int32)

        return Limits(*(None if limit is None else count(limit) for limit in self))

    def for_slice(self, state: State, pause_after: Array, cut_after: Array) -> "Limits":
        spent = work_of(state)
        pause, cut = (spent + jnp.minimum(n, self.work - spent) for n in (pause_after, cut_after))
        # The evaluation of a start is made whatever the limit on work.
        return self._replace(pause=jnp.maximum(pause, spent + jnp.sign(pause_after)), cut=cut)


def work_of(state: State) -> Array:
    return state.nfev + state.nhev


def fixed_work(task: loop.Task, x: layout.PyTree) -> Array | int:
    """The most that a pass costs, inner solves aside: its evaluation, and any dense derivatives."""
    evaluations = 1 if task.box is None else 2  # On a bound, one may be made again just inside.
    if not hasattr(task.method.model, "products"):
        return evaluations
    vector, yes = layout.to_vector(x), jnp.ones((), bool)
    one = jnp.ones((), layout.working_dtype(x))
    at = Iterate(vector, one, vector, one, x, task.objective)
    flags = dict.fromkeys(("finite", "first", "successful", "accepted"), yes)
    points = {"old": at, "new": at, "s": vector, "y": vector, "probe": ~yes}
    trial = Trial(**(dict.fromkeys(Trial._fields, one) | flags | points))  # type: ignore[arg-type]
    products = task.method.model.products(Step(vector, one, one, one, 0), trial)
    return evaluations + jnp.asarray(products, jnp.int32)


def has_inner_solves(task: loop.Task) -> bool:
    """Whether the subproblem spends products that count, and can be told how many."""
    parameters = inspect.signature(task.method.subproblem.solve).parameters
    return hasattr(task.method.model, "products") and "most_products" in parameters


def rationed(task: loop.Task, last: Array) -> loop.Task:
    """The task with inner solves that end when the run's work reaches `last`."""
    return task._replace(test=_RationingTest(task, last))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class _RationingTest:
    """The task's own test. Of all that the loop calls before a step, only it sees the counts."""

    task: loop.Task
    last: Array

    def __getattr__(self, name: str) -> Any:
        return getattr(self.task.test, name)

    def propose(self, state: State, at: Iterate, by_method: Any) -> Proposal:
        method = self.task.method
        subproblem = _RationedSubproblem(method.subproblem.solve, self.last - work_of(state))
        task = self.task._replace(method=dataclasses.replace(method, subproblem=subproblem))
        return self.task.test.propose(
            state, at, lambda *a, **k: by_method.func(task, *by_method.args[1:], *a, **k)
        )


class _RationedSubproblem(NamedTuple):
    solve_within: Callable[..., Step]
    products: Array

    def solve(self, quadratic: Quadratic, radius: Array, escape: Array | bool = False) -> Step:
        return self.solve_within(quadratic, radius, escape, most_products=self.products)
