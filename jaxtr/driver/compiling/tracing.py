"""Tracing the user's function, once for each call, into a `Problem`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.objective import Objective
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.programs import Captured, capture
from jaxtr.driver.reading import arguments, constraints, labelled, residuals, stand_ins, tables
from jaxtr.driver.reading.arguments import Arguments
from jaxtr.driver.reading.selection import Selection


class Traced(NamedTuple):
    problem: Problem
    args: Arguments  # In the reading that the function took.


def problem(
    fun: Any,
    x: PyTree,
    selection: Selection,
    args: Arguments,
    has_aux: bool,
    subject_to: PyTree = None,
) -> Traced:
    """`x` and `selection` come from `variables.read`, and `fun` may be a `SumOfSquares`.

    `subject_to` comes from `constraints.read`.
    """
    if not callable(fun):
        raise TypeError(f"The objective must be a function of x, got {type(fun).__name__}.")
    if any(jax.export.is_symbolic_dim(leaf.size) for leaf in layout.variables(x)):
        raise ValueError(
            "The size of x0 chooses the method and its memory, so it cannot be symbolic. Export a "
            "program for each size. The data, and a batch axis of vmap, may be symbolic."
        )
    if not any(leaf.size for leaf in layout.variables(x)):
        raise ValueError(
            "x0 has no number in it to optimise. Pass an array, a number or a pytree of arrays."
        )
    check: Callable[[Any], Any] = functools.partial(_as_real_scalar, has_aux=has_aux)
    scale, loss, groups = None, None, []
    if isinstance(fun, residuals.Residuals):
        scale, loss, check = fun.f_scale, fun.loss, residuals.as_arrays
        groups, fun = residuals.groups(fun.residual), residuals.joined(fun.residual, has_aux)

    def attempt(args: Arguments) -> Traced:
        called = stand_ins.accepted_by(fun) if args.has_stand_ins else fun

        def checked(x: PyTree, *args: Any) -> tuple[Any, PyTree]:
            output, aux = _split_aux(called(layout.thaw(x), *args), has_aux)
            if subject_to is not None:
                aux = constraints.readings(subject_to, aux, layout.thaw(x), *args)
            return check(output), aux

        function = _captured(checked, x, args)
        whole = Problem(function, args.arrays, x, selection, scale, loss)
        return Traced(_with_rows(whole, groups, args, has_aux), args)

    return arguments.first_that_works(args, attempt)


def trace(fun: Callable[..., Any], x: PyTree, args: Any, has_aux: bool) -> Objective:
    """The objective in all the variables of x, for use outside the solver."""
    return problem(fun, x, Selection({}), arguments.read(args), has_aux).problem.objective()


def _with_rows(whole: Problem, groups: list[Any], args: Arguments, has_aux: bool) -> Problem:
    """With a program for one row of each `per_row`. Any other function counts as a single row."""
    if whole.function.transient or not any(isinstance(g, residuals.PerRow) for g in groups):
        return whole
    rows, lengths = [], []
    for group in groups:
        is_rows = isinstance(group, residuals.PerRow)
        length = jax.tree.leaves(group.data)[0].shape[0] if is_rows else 1
        if jax.export.is_symbolic_dim(length):
            return whole

        def row(data: Any, index: Array, x: PyTree, group: Any = group) -> list[Array]:
            is_rows = isinstance(group, residuals.PerRow)
            called = functools.partial(group.row, index) if is_rows else group
            called = stand_ins.accepted_by(called) if args.has_stand_ins else called
            output = called(layout.thaw(x), *args.rebuilt(data))
            return residuals.as_arrays(_split_aux(output, has_aux)[0])

        if length:
            x = strong_types(whole.x0)
            rows.append(capture(row, args.arrays, np.int32(0), x, differentiated=True))
            lengths.append(length)
    return dataclasses.replace(whole, rows=tuple(rows), lengths=tuple(lengths))


def _captured(function: Callable[..., Any], x: PyTree, args: Arguments) -> Any:
    def of_data(data: Any, x: PyTree) -> Any:
        return function(x, *args.rebuilt(data))

    try:
        found = capture(of_data, args.arrays, strong_types(x), differentiated=True)
    except constraints.NEEDS_CONCRETE_VALUES as error:
        advice = f" {labelled.REMEDY}" if any(map(tables.is_table, args.leaves)) else ""
        raise TypeError(
            "JAX cannot trace the objective: it passes x or an array in args to NumPy, "
            "pandas, math, float() or a Python `if`. Write it with jax.numpy, branch with "
            f"jnp.where, and convert other data with jnp.asarray.{advice}"
        ) from error
    if found.transient is None or not args.arrays:
        return found
    # A custom derivative rule may close over an argument. It is traced later than the function
    # is, so it must then be given values that last.
    enclosing = _Enclosing(found.transient, of_data)
    is_abstract = any(isinstance(a, jax.ShapeDtypeStruct) for a in args.arrays.values())
    return enclosing if is_abstract else enclosing.around(args.arrays, x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Enclosing:
    """A function that can be traced only once its data are at hand."""

    transient: Any
    function: Callable[..., Any] = dataclasses.field(metadata={"static": True})

    def around(self, data: Any, x: PyTree) -> Captured:
        with jax.ensure_compile_time_eval():
            given = jax.tree.map(jnp.asarray, data)
        function = self.function
        return capture(lambda _, x: function(given, x), data, strong_types(x), differentiated=True)


def strong_types(x: PyTree) -> PyTree:
    """x as the solver passes it to the user's functions."""

    def strong(leaf: Any) -> Any:
        is_weak = getattr(leaf, "weak_type", False) and layout.is_variable(leaf)
        return jax.typeof(leaf).update(weak_type=False) if is_weak else leaf

    return jax.tree.map(strong, x)


def _split_aux(output: Any, has_aux: bool) -> tuple[Any, PyTree]:
    if not has_aux:
        return output, None
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            "With has_aux=True the objective must return a pair (value, aux). "
            "Return one, or drop has_aux."
        )
    return output[0], jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, int | float) else layout.freeze(leaf), output[1]
    )


def _as_real_scalar(value: Any, has_aux: bool) -> Array:
    if isinstance(value, tuple | list) and not has_aux:
        raise TypeError(
            f"The objective returned a {type(value).__name__}, not a scalar. "
            "If it returns (value, aux), pass has_aux=True."
        )
    if not (layout.is_array(value) or isinstance(value, int | float | complex)):
        raise TypeError(f"The objective must return a real scalar, got {type(value).__name__}.")
    value = jnp.asarray(value)
    if value.shape != ():
        raise TypeError(
            f"The objective must return a scalar, got shape {value.shape}. "
            "Reduce it, for example with jnp.sum."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(
            "The objective must return a real scalar, got a complex one. Take jnp.real or jnp.abs."
        )
    return value if layout.is_variable(value) else value.astype(float)
