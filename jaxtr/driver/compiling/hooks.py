"""The user's other JAX functions, `stop` and preconditioners, traced as the objective is."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.state import State
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.programs import Captured, capture
from jaxtr.driver.compiling.tracing import Traced, strong_types
from jaxtr.driver.reading.variables import without_weak_types
from jaxtr.parts.models.hessian_products import HessianProducts
from jaxtr.stopping.choice import Stopping


class Hooks(NamedTuple):
    """What has been taken out of the method and the test, so that those hold no Python function."""

    preconditioners: tuple[Captured, ...] = ()
    stop: Captured | None = None

    def put_back(self, problem: Problem, method: Any, test: Stopping) -> tuple[Any, Stopping]:
        """Inside `jit`: the method and the test, calling the traced functions."""

        def restored(number: int) -> Callable[..., Any]:
            return functools.partial(_precondition, self.preconditioners[number], problem)

        if test.stop is not None:
            test = dataclasses.replace(test, stop=functools.partial(_ask, self.stop, problem))
        return _with_preconditioners(method, restored), test


def take_preconditioners(traced: Traced, method: Any) -> tuple[Any, Hooks]:
    """The method with a number in place of each preconditioner, and those, traced."""
    functions: list[Any] = []

    def numbered(function: Any) -> int:
        if function not in functions:
            functions.append(function)
        return functions.index(function)

    def captured(function: Any) -> Captured:
        def apply(data: Any, x: PyTree, v: PyTree) -> Any:
            image = function(layout.thaw(x), layout.thaw(v), *traced.args.rebuilt(data))
            leaves = layout.variables(layout.freeze(image))
            if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in layout.variables(x)]:
                raise ValueError("preconditioner must return a pytree with the shapes of x.")
            return leaves

        x = strong_types(traced.problem.x0)
        return capture(apply, traced.problem.data, x, x)

    return _with_preconditioners(method, numbered), Hooks(tuple(map(captured, functions)))


def without_stop(test: Stopping) -> Stopping:
    return test if test.stop is None else dataclasses.replace(test, stop=_taken_out)


def _taken_out(state: State) -> Any:
    raise AssertionError("`Hooks.put_back` must be called first.")


def captured_stop(stop: Callable[[State], Any], state: State) -> Captured:
    """`state` gives the shapes of what `shown_to_stop` returns."""

    def ask(leaves: list[Any]) -> Any:
        shown = jax.tree.unflatten(jax.tree.structure(state), leaves)
        return jnp.asarray(stop(shown._replace(x=layout.thaw(shown.x))))

    return capture(ask, jax.tree.leaves(state))


def shown_to_stop(problem: Problem, state: State) -> State:
    """Without the solver's own records, nor a model whose kind changes from stage to stage."""
    model = state.model if state.stage is None else None
    shown = state._replace(model=model, progress=None, check=None, stage=None)  # type: ignore[arg-type]
    return problem.whole_state(shown)


def _ask(stop: Any, problem: Problem, state: State) -> Any:
    leaves = jax.tree.leaves(shown_to_stop(problem, state._replace(x=layout.freeze(state.x))))
    types = stop.program.jaxpr.in_avals[len(stop.values) :]
    pairs = zip(leaves, types, strict=True)
    return stop([a if a.dtype == like.dtype else a.astype(like.dtype) for a, like in pairs])


def _precondition(function: Captured, problem: Problem, x: PyTree, v: PyTree) -> Any:
    selection, x0 = problem.selection, without_weak_types(problem.x0)
    x, v = layout.freeze((x, v))
    whole_v = layout.with_variables(x0, layout.variables(selection.spread(v, x0)))
    return selection.varied(function(problem.data, selection.merged(x, x0), whole_v))


def _with_preconditioners(method: Any, replacement: Callable[[Any], Any]) -> Any:
    def has_one(node: Any) -> bool:
        return isinstance(node, HessianProducts) and node.preconditioner is not None

    def replaced(node: Any) -> Any:
        if not has_one(node):
            return node
        return dataclasses.replace(node, preconditioner=replacement(node.preconditioner))

    return jax.tree.map(replaced, method, is_leaf=has_one)
