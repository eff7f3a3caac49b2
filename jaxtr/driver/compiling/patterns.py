"""Reading the pattern of a fit's Jacobian, before `jit` hides the values of its index arrays."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from jaxtr import parts
from jaxtr.algebra import colouring, layout, vectors
from jaxtr.algebra.layout import Static
from jaxtr.driver.compiling import compiled
from jaxtr.driver.compiling.problem import Problem
from jaxtr.methods._auto import Auto
from jaxtr.methods._gauss_newton import is_small
from jaxtr.xla.sparsity import dependence
from jaxtr.xla.transformations import is_plain_call


def for_method(problem: Problem, method: Any) -> Problem:
    """The problem with its pattern, if the method asks for one or may choose to use it."""
    if problem.loss is None:
        return problem
    chosen = method.content() if isinstance(method, Static) else method
    is_open = isinstance(chosen, Auto) and chosen.model is None and chosen.subproblem is None
    return if_it_pays(problem, method) if is_open else if_named(problem, method)


def if_named(problem: Problem, method: Any) -> Problem:
    chosen = method.content() if isinstance(method, Static) else method
    if problem.loss is None or not isinstance(chosen.subproblem, parts.Sparse):
        return problem
    problem = _with_pattern(problem, method, must_pay=False)
    if problem.pattern is None:
        warnings.warn(
            "No sparse Jacobian can be read from the residual, so the steps come from conjugate "
            "gradients, which may be slow. Index arrays must be concrete: under jit, close over "
            "them as NumPy arrays. Indices that depend on x hide the pattern.",
            stacklevel=4,
        )
    return problem


def if_it_pays(problem: Problem, method: Any = None) -> Problem:
    """Unasked, only a large fit in a plain call on one CPU may call the host."""
    if not is_plain_call() or jax.default_backend() != "cpu":
        return problem
    if is_small(layout.count(problem.x0), layout.count(problem.output())):
        return problem
    arrays = (leaf for leaf in jax.tree.leaves(problem) if isinstance(leaf, jax.Array))
    if any(len(array.sharding.device_set) > 1 for array in arrays):
        return problem
    return _with_pattern(problem, method, must_pay=True)


def _with_pattern(problem: Problem, method: Any, must_pay: bool) -> Problem:
    """The last pattern of each program is kept, with the values that it was read from."""
    solved = problem if method is None else problem.packed(method)
    known, leaves = compiled.notes(solved, Static(must_pay)), jax.tree.leaves(solved)
    types = [(jax.typeof(leaf), isinstance(leaf, jax.core.Tracer)) for leaf in leaves]
    last_types, read, pattern = known.get("pattern", (None, {}, None))
    if types != last_types or not all(np.array_equal(leaves[i], a) for i, a in read.items()):
        read = {}
        pattern = _read(solved, read, must_pay)
        known["pattern"] = (types, read, pattern)
    return dataclasses.replace(problem, pattern=pattern)


def _read(problem: Problem, read: dict[int, Any], must_pay: bool) -> Any:
    def residuals(problem: Problem, vector: vectors.Vector) -> vectors.Vector:
        objective: Any = problem.objective()
        return objective.residuals(objective.inputs, layout.from_vector(vector, problem.start()))

    def has_both_modes(problem: Problem) -> Static:
        objective: Any = problem.objective()
        return Static(objective.has_forward_mode() and objective.has_reverse_mode())

    vector = jax.eval_shape(lambda problem: layout.to_vector(problem.start()), problem)
    n = vectors.size(vector)
    sets = dependence.of_outputs(residuals, problem, vector, read)
    if sets is None or (must_pay and is_small(n, len(sets))):
        return None
    pattern = colouring.find_pattern(sets, n, must_pay)
    return pattern if pattern and jax.eval_shape(has_both_modes, problem).content else None
