"""How far a run may go: in trials, and in work, which is evaluations plus products."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout
from jaxtr.core.method import declares
from jaxtr.core.protocols import Iterate, Step, Trial, ability
from jaxtr.core.state import State
from jaxtr.core.stepping.loop import Task

UNLIMITED = 2**30 - 1  # The counters are 32-bit, and two limits may be added.


class Limits(NamedTuple):
    """Counts that the run does not pass."""

    steps: Any
    work: Any = None
    accepted: Any = None
    # For a slice of the run: the work at which it pauses, and at which it cuts an inner solve.
    pause: Any = None
    cut: Any = None

    def as_arrays(self) -> "Limits":
        def count(limit: Any) -> Array:
            return jnp.asarray(jnp.minimum(limit, UNLIMITED), jnp.int32)

        return Limits(*(None if limit is None else count(limit) for limit in self))

    def for_slice(self, state: State, pause_after: Array, cut_after: Array) -> "Limits":
        spent = work_of(state)
        cut = spent + jnp.minimum(cut_after, self.work - spent)
        return self._replace(pause=spent + pause_after, cut=cut)

    def work_left(self, state: State) -> Any:
        return UNLIMITED if self.work is None else self.work - work_of(state)


def work_of(state: State) -> Array:
    return state.nfev + state.nhev


def fixed_work(task: Task, x: layout.PyTree) -> Array | int:
    """The most that a pass costs, inner solves aside: its evaluation, and any dense derivatives."""
    evaluations = 1 if task.box is None else 2  # On a bound, one may be made again just inside.
    if (products := ability(task.method.model, "products")) is None:
        return evaluations
    vector, yes = layout.to_vector(x), jnp.ones((), bool)
    one = jnp.ones((), layout.working_dtype(x))
    at = Iterate(vector, one, vector, one, x, task.objective)
    flags = dict.fromkeys(("finite", "first", "successful", "accepted"), yes)
    points = {"old": at, "new": at, "s": vector, "y": vector, "probe": ~yes}
    trial = Trial(**(dict.fromkeys(Trial._fields, one) | flags | points))  # type: ignore[arg-type]
    return evaluations + jnp.asarray(products(Step(vector, one, one, one, 0), trial), jnp.int32)


def has_inner_solves(task: Task) -> bool:
    """Whether the subproblem spends products that count, and can be told how many."""
    counts = ability(task.method.model, "products") is not None
    return counts and declares(task.method.subproblem.solve, "most_products")


def products_allowed(task: Task, state: State, limits: Limits) -> Array | None:
    """What the next pass may spend on its subproblem, if that is limited."""
    if limits.work is None or not has_inner_solves(task):
        return None
    last = limits.work if limits.cut is None else limits.cut
    return last - fixed_work(task, state.x) - work_of(state)


def least_work(task: Task, state: State) -> Array | int:
    """The work that must be left for a pass to begin."""
    if not has_inner_solves(task):
        return fixed_work(task, state.x)
    # A search for negative curvature that was cut short would pass a saddle point.
    search = getattr(task.method.subproblem, "lanczos_steps", 1)
    inner = jnp.where(state.progress.escape > 0, search, 1).astype(jnp.int32)
    return fixed_work(task, state.x) + inner
