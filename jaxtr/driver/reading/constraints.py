"""Reading the user's `constraints`, and joining them to the objective."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import matmul
from jaxtr.constraints.constraint import Constraint, Readings
from jaxtr.core.state import State
from jaxtr.driver.reading import bound_trees, bounds

NEEDS_CONCRETE_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def read(constraints: Any) -> PyTree:
    """The same containers, with a `Constraint` for each; or None if there is none."""
    tree = jax.tree.map_with_path(_as_constraint, constraints, is_leaf=is_single)
    return tree if jax.tree.leaves(tree, is_single) else None


def is_single(node: Any) -> bool:
    if isinstance(node, Mapping):
        return isinstance(node.get("type"), str) or callable(node.get("fun"))
    return isinstance(node, Constraint)


def readings(constraints: PyTree, own: PyTree, x: PyTree, *args: Any) -> Readings:
    """While the objective is traced: the constraints at x, and their sides."""
    sides: list[list[Any]] = [[], []]

    def evaluated(path: Any, constraint: Constraint) -> PyTree:
        name = _name(path)
        try:
            output = jax.tree.map(functools.partial(_as_real, name), constraint.fun(x, *args))
        except NEEDS_CONCRETE_VALUES as error:
            raise TypeError(
                f"JAX cannot trace {name}: it passes x or an array in args to NumPy, math, float() "
                "or a Python `if`. Write it with jax.numpy, or use jaxtr.as_scipy()."
            ) from error
        for found, side in zip(sides, _sides(constraint, output, name), strict=True):
            pairs = zip(side, jax.tree.leaves(output), strict=True)
            found += [jnp.broadcast_to(jnp.asarray(b, float), c.shape).ravel() for b, c in pairs]
        return output

    values = jax.tree.map_with_path(evaluated, constraints, is_leaf=is_single)
    if not any(leaf.size for leaf in jax.tree.leaves(values)):
        raise ValueError("The constraints returned no value. Return an array, or leave them out.")
    return Readings(own, values, *map(jnp.concatenate, sides))


def shown(hook: Any) -> Any:
    """A `stop` or `callback` that sees the user's own value and auxiliary output."""

    def with_own_value(state: State) -> Any:
        return hook(state._replace(value=state.aux.f, aux=state.aux.own))

    return with_own_value if callable(hook) else hook


def _name(path: Any) -> str:
    return "constraints" + jax.tree_util.keystr(path)


def _as_constraint(path: Any, given: Any) -> Constraint:
    name = _name(path)
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            f"{name} has keep_feasible set, and only bounds are kept at every step. Drop it, or "
            "change the variables so that the constraint becomes a bound."
        )
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(f"{name} needs a function as 'fun', and 'eq' or 'ineq' as 'type'.")
        fun = functools.partial(_as_scipy_calls, given["fun"], tuple(given.get("args", ())), 0)
        return Constraint(fun, 0.0, 0.0 if kind == "eq" else None)
    if hasattr(given, "lb") and hasattr(given, "A"):
        return Constraint(functools.partial(_linear, given.A, name), given.lb, given.ub)
    if hasattr(given, "lb") and hasattr(given, "fun"):
        rank = max(np.ndim(given.lb), np.ndim(given.ub))
        fun = functools.partial(_as_scipy_calls, given.fun, (), rank)
        return Constraint(fun, given.lb, given.ub)
    if not isinstance(given, Constraint) or not callable(given.fun):
        raise TypeError(
            f"{name} must be a jaxtr.Constraint(fun, lower, upper) or one of SciPy's constraints, "
            f"got {given!r}. Limits on x itself go in bounds."
        )
    if given.lower is None and given.upper is None:
        raise ValueError(f"{name} has no side. Give lower, upper or both; 0, 0 means fun(x) = 0.")
    return given


def _as_scipy_calls(fun: Callable[..., Any], own: Any, rank: int, x: PyTree, *_: Any) -> Any:
    """SciPy's constraints do not get the objective's `args`, and a list of theirs is an array."""
    return (np if isinstance(x, np.ndarray) else jnp).array(fun(x, *own), ndmin=rank)


def _linear(matrix: Any, name: str, x: PyTree, *_: Any) -> Any:
    if not layout.is_array(x) or x.shape != matrix.shape[1:]:
        raise ValueError(
            f"{name} is a LinearConstraint, and needs x0 to be one vector of {matrix.shape[1]} "
            "numbers. For another x, use jaxtr.Constraint."
        )
    if isinstance(x, np.ndarray):
        return matrix @ x
    if not hasattr(matrix, "tocoo"):
        return matmul(jnp.asarray(matrix, x.dtype), x)
    entries = matrix.tocoo()
    terms = jnp.asarray(entries.data, x.dtype) * x[entries.col]
    return jnp.zeros(matrix.shape[0], x.dtype).at[entries.row].add(terms)


def _as_real(name: str, leaf: Any) -> jax.Array:
    is_number = layout.is_array(leaf) or isinstance(leaf, int | float)
    if not is_number or jnp.result_type(leaf).kind in "bc":
        raise TypeError(
            f"{name} must return real numbers, got {getattr(leaf, 'dtype', type(leaf).__name__)}. "
            "For g(x) ≥ 0, return g(x) and pass lower=0."
        )
    return jnp.asarray(leaf) if layout.is_variable(jnp.asarray(leaf)) else jnp.asarray(leaf, float)


def _sides(constraint: Constraint, output: PyTree, name: str) -> bound_trees.Sides:
    try:
        sides = bound_trees.as_sides((constraint.lower, constraint.upper), output, "its output")
    except ValueError as error:
        raise ValueError(str(error).replace("bounds", f"The sides of {name}", 1)) from None
    if crossed := bounds.crossed(sides):
        raise ValueError(
            f"The lower side of {name} lies above its upper side, or is NaN: lower={crossed[0]}, "
            f"upper={crossed[1]}. Use None where there is no limit."
        )
    return sides
