"""jaxtr, optax and optimistix, each as one compiled call from the start to the solution."""

import dataclasses
import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import jaxtr
from benchmarks.league.rules import (
    DENSE_BUDGET,
    DENSE_SIZE_LIMIT,
    GRADIENT_BUDGET,
    MATRIX_FREE_BUDGET,
    Budget,
    Outcome,
    Prepared,
    Task,
)
from benchmarks.measuring import compile_cold, peak_bytes

MEMORY = 10
# Steps of length zero flush L-BFGS's pairs, which can free it. After that nothing can change.
_PATIENCE = MEMORY + 2


def compile_solve(solve: Callable[[Any, tuple], Outcome], task: Task) -> Prepared:
    """Compile `solve(x0, args)` ahead of time."""
    compiled, seconds = compile_cold(solve, task.x0, task.args)
    return Prepared(lambda: compiled(task.x0, task.args), seconds, peak_bytes(compiled), "XLA")


@dataclasses.dataclass(frozen=True)
class Jaxtr:
    """A jaxtr method or preset name. With no `budget`, the derivatives it uses decide which."""

    name: str
    method: Any
    budget: Budget | None = None
    is_dense: bool = False

    def prepare(self, task: Task) -> Prepared:
        def stop(state: Any) -> jax.Array:
            is_done = task.progress_measure(state.value, state.grad) <= task.threshold
            return is_done | self.is_spent(task, state.nfev, state.nhev)

        def solve(x0: Any, args: tuple) -> Outcome:
            result = jaxtr.minimize(
                task.fun,
                x0,
                args,
                method=self.method,
                stop=stop,
                max_steps=(self.budget or MATRIX_FREE_BUDGET).limit,
            )
            return Outcome(result.x, jnp.stack([result.nfev, result.njev, result.nhev, result.nit]))

        return compile_solve(solve, task)

    def budget_for(self, task: Task, nhev: int, nit: int) -> Budget:
        if self.budget is not None:
            return self.budget
        if nhev == 0:
            return GRADIENT_BUDGET
        took_whole_hessians = nhev % task.size == 0 and nhev >= task.size * nit
        if task.size <= DENSE_SIZE_LIMIT and took_whole_hessians:
            return DENSE_BUDGET
        return MATRIX_FREE_BUDGET

    def is_spent(self, task: Task, nfev: jax.Array, nhev: jax.Array) -> jax.Array:
        """Whether every budget that might apply is used up; `max_steps` cannot bound products."""
        if self.budget is not None:
            return self.budget.left(nfev, nhev) <= 0
        left = MATRIX_FREE_BUDGET.left(nfev, nhev)
        if task.size <= DENSE_SIZE_LIMIT:
            left = jnp.maximum(left, DENSE_BUDGET.left(nfev))
        return jnp.where(nhev == 0, GRADIENT_BUDGET.left(nfev), left) <= 0


class _Watch(NamedTuple):
    """Tells when optax is done, NaN or stuck."""

    value: jax.Array
    measure: jax.Array
    idle_steps: jax.Array

    @classmethod
    def start(cls, task: Task) -> "_Watch":
        return cls(jnp.array(jnp.inf, task.dtype), jnp.array(jnp.inf, task.dtype), jnp.int32(0))

    def after(self, task: Task, old_x: Any, x: Any, value: jax.Array, grad: Any) -> "_Watch":
        def is_unmoved() -> jax.Array:
            return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.array_equal, old_x, x))).all()

        measure = task.progress_measure(value, grad)
        # The scalars spare most steps a pass over x. They are not enough: a run can creep along
        # without changing them, and then succeed.
        looks_idle = (value == self.value) & (measure == self.measure)
        is_idle = jax.lax.cond(looks_idle, is_unmoved, lambda: False)
        return _Watch(value, measure, jnp.where(is_idle, self.idle_steps + 1, 0))

    def should_continue(self, task: Task) -> jax.Array:
        is_alive = ~jnp.isnan(self.value) & (self.idle_steps < _PATIENCE)
        return is_alive & (self.measure > task.threshold)


@dataclasses.dataclass(frozen=True)
class OptaxLbfgs:
    """`optax.lbfgs` in one `while_loop`, reusing the line search's last value and gradient."""

    name: str = "optax.lbfgs"
    budget: Budget = GRADIENT_BUDGET
    is_dense: bool = False

    def prepare(self, task: Task) -> Prepared:
        return compile_solve(functools.partial(self.solve, task), task)

    def budget_for(self, task: Task, nhev: int, nit: int) -> Budget:
        return self.budget

    def solve(self, task: Task, x0: Any, args: tuple) -> Outcome:
        def fun(x: Any) -> jax.Array:
            return task.fun(x, *args)

        optimiser = optax.lbfgs(memory_size=MEMORY)
        value_and_grad = optax.value_and_grad_from_state(fun)

        def step(carry: tuple) -> tuple:
            x, state, watch, nfev = carry
            nfev += ~jnp.isfinite(optax.tree.get(state, "value"))  # Only then is it evaluated anew.
            value, grad = value_and_grad(x, state=state)
            updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
            nfev += optax.tree.get(state, "num_linesearch_steps").astype(nfev.dtype)
            new_x = optax.apply_updates(x, updates)
            value, grad = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
            return new_x, state, watch.after(task, x, new_x, value, grad), nfev

        def should_continue(carry: tuple) -> jax.Array:
            _, _, watch, nfev = carry
            return watch.should_continue(task) & (self.budget.left(nfev) > 0)

        start = (x0, optimiser.init(x0), _Watch.start(task), jnp.int32(0))
        x, state, _, nfev = jax.lax.while_loop(should_continue, step, start)
        return Outcome(x, jnp.stack([nfev, nfev, 0, optax.tree.get(state, "count")]))


@dataclasses.dataclass(frozen=True)
class Optimistix:
    """optimistix's BFGS if dense, else its LBFGS, stepped by hand as it has no gradient test."""

    name: str
    is_dense: bool
    budget: Budget = GRADIENT_BUDGET

    def prepare(self, task: Task) -> Prepared:
        importlib.import_module("optimistix")  # So that the import is not timed as compilation.
        return compile_solve(functools.partial(self.solve, task), task)

    def budget_for(self, task: Task, nhev: int, nit: int) -> Budget:
        return self.budget

    def solve(self, task: Task, x0: Any, args: tuple) -> Outcome:
        import equinox
        import optimistix

        # Its own test then fires only after a step of length zero, which would recur for ever.
        tiny = float(jnp.finfo(task.dtype).tiny)
        if self.is_dense:
            solver = optimistix.BFGS(rtol=0.0, atol=tiny)
        else:
            solver = optimistix.LBFGS(rtol=0.0, atol=tiny, history_length=MEMORY)

        def fun(x: Any, args: tuple) -> tuple[jax.Array, None]:
            return task.fun(x, *args), None

        scalar = jax.ShapeDtypeStruct((), task.dtype)
        first_state = solver.init(fun, x0, args, {}, scalar, None, frozenset())
        first_arrays, static = equinox.partition(first_state, equinox.is_array)

        def step(carry: tuple) -> tuple:
            x, arrays, _, nfev = carry
            x, state, _ = solver.step(
                fun, x, args, {}, equinox.combine(arrays, static), frozenset()
            )
            measure = task.progress_measure(state.f_info.f, state.f_info.grad)
            return x, equinox.filter(state, equinox.is_array), measure, nfev + 1

        def should_continue(carry: tuple) -> jax.Array:
            _, state, measure, nfev = carry
            # A NaN direction would halve the step size for ever.
            can_move = ~state.terminate & (state.search_state.step_size > 0)
            return (measure > task.threshold) & can_move & (self.budget.left(nfev) > 0)

        start = (x0, first_arrays, jnp.array(jnp.inf, task.dtype), jnp.int32(0))
        x, state, _, nfev = jax.lax.while_loop(should_continue, step, start)
        njev = state.num_accepted_steps  # The start counts as accepted.
        return Outcome(x, jnp.stack([nfev, njev, 0, njev - 1]))
