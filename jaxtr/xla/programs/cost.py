"""A rough count of the arithmetic and the memory in a traced program. For JAX 0.10 to 0.12."""

import itertools
import math
from typing import Any

from jaxtr.xla.programs import jaxprs

_VECTOR = 8  # An operation on fewer entries takes as long as one on this many.
_FUNCTIONS = {
    "acos", "asin", "atan", "atan2", "cos", "cosh", "digamma", "erf", "erfc", "exp", "expm1",
    "lgamma", "log", "log1p", "logistic", "pow", "sin", "sinh", "tan", "tanh",
}  # fmt: skip
_PER_FUNCTION = 20
_FACTORISATIONS = {"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"}
_UNKNOWN_TRIPS = 10  # Of a `while_loop`.
_PER_CALLBACK = 1e6  # Calling Python takes about 100 µs.


def operations(node: Any) -> float:
    """Multiply-adds, or their like, in a jaxpr or in the jaxprs of a tuple."""
    if isinstance(node, tuple | list):
        return sum(map(operations, node))
    return sum(map(_of_equation, getattr(node, "eqns", ())))


def entries(atoms: Any) -> int:
    """How many numbers these variables of a jaxpr hold. A symbolic length counts as 1."""
    shapes = (getattr(atom.aval, "shape", ()) for atom in atoms)
    return sum(math.prod(n for n in shape if isinstance(n, int)) for shape in shapes)


def entries_computed(jaxpr: Any, sources: Any) -> int:
    """How many numbers a jaxpr computes from these of its operands: what `vmap` would multiply."""
    total, varying = 0, set(map(id, sources))
    for equation in jaxpr.eqns:
        flags = [id(atom) in varying for atom in equation.invars]
        if not any(flags):
            continue
        varying.update(map(id, equation.outvars))
        total += entries(equation.outvars)
        name, params = jaxprs.operation(equation)
        if name == "jit":
            inner = params["jaxpr"].jaxpr
            total += entries_computed(inner, itertools.compress(inner.invars, flags))
        else:
            total += sum(entries(each.outvars) for each in jaxprs.equations([*params.values()]))
    return total


def widest_matrix(jaxpr: Any) -> int:
    """The greatest length that any array in the program has along each of two axes."""
    atoms = (atom for equation in jaxprs.equations(jaxpr) for atom in equation.invars)
    shapes = {getattr(atom.aval, "shape", ()) for atom in atoms}
    lengths = (sorted(each for each in shape if isinstance(each, int)) for shape in shapes)
    return max((each[-2] for each in lengths if len(each) > 1), default=0)


def _of_equation(equation: Any) -> float:
    name, params = jaxprs.operation(equation)
    if "callback" in name:
        return _PER_CALLBACK
    inputs: list[Any] = [getattr(atom.aval, "shape", ()) for atom in equation.invars]
    outputs = [getattr(atom.aval, "shape", ()) for atom in equation.outvars]
    if not all(isinstance(length, int) for shape in inputs + outputs for length in shape):
        return 0  # Exported with symbolic shapes.
    inner = operations(tuple(params.values()))
    if inner and not name.startswith(("scatter", "reduce")):
        return inner * params.get("length", _UNKNOWN_TRIPS if name == "while" else 1)
    count = sum(map(math.prod, outputs))
    if name == "dot_general":
        count *= math.prod(inputs[0][axis] for axis in params["dimension_numbers"][0][0])
    elif name == "conv_general_dilated":
        count *= math.prod(inputs[1]) // inputs[1][params["dimension_numbers"].rhs_spec[0]]
    elif name in _FACTORISATIONS:
        count *= inputs[0][-1]
    elif name in _FUNCTIONS:
        count *= _PER_FUNCTION
    return max(count, _VECTOR)
