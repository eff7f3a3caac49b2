"""Looking inside traced programs."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

# With JAX_CUSTOM_JVP3 and its like, one primitive calls objects of these classes. For each: the
# primitive that it replaces, and the parameters that are its derivative rules.
_NEW_STYLE = {
    "CustomJVPTraced": ("custom_jvp_call", {"jvp_rule"}),
    "CustomVJPTraced": ("custom_vjp_call", {"fwd", "bwd", "bwd_accums", "remat_rules"}),
    "RematTraced": ("remat2", set()),
}


def operation(equation: Any) -> tuple[str, dict[str, Any]]:
    """An equation's name and parameters, in the classic form whichever style JAX has used."""
    name, params = equation.primitive.name, equation.params
    if name == "call_hi_primitive_linearized":
        return "custom_lin", params
    called = params.get("_prim")
    if type(called).__name__ not in _NEW_STYLE or not hasattr(called, "params"):
        return name, params
    name, rules = _NEW_STYLE[type(called).__name__]
    params = {key: entry for key, entry in called.params.items() if key not in rules}
    if hasattr(params.get("traced"), "jaxpr"):
        params["call_jaxpr"] = params.pop("traced").jaxpr
    return name, params


def names(jaxpr: Any) -> set[str]:
    """The operations of a jaxpr, at any depth."""
    return {operation(equation)[0] for equation in equations(jaxpr)}


def equations(node: Any) -> Iterator[Any]:
    """The equations of a jaxpr, at any depth."""
    if isinstance(node, tuple | list):
        for item in node:
            yield from equations(item)
    for equation in getattr(node, "eqns", ()):
        yield equation
        yield from equations(tuple(operation(equation)[1].values()))


def as_function(jaxpr: Any, shapes: Any) -> Callable[[list[Array], Any], Any]:
    """(inputs, x) -> output, where the inputs are the jaxpr's constants."""
    structure = jax.tree.structure(shapes)

    def function(inputs: list[Array], x: Any) -> Any:
        outputs = jaxpr_as_fun(ClosedJaxpr(jaxpr, inputs))(*jax.tree.leaves(x))
        return jax.tree.unflatten(structure, outputs)

    return function


def hoist(fun: Callable[[Any], Any], x: Any) -> tuple[Callable[..., Any], list[Array], Any, Any]:
    """Trace `fun`, and turn all that it closes over into inputs.

    Returns the function (inputs, x) -> output, the inputs, the output's shapes and the jaxpr.
    """
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(x)
    # From JAX 0.12 a jaxpr holds its constants, and the function must keep no tracer alive.
    jaxpr = ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr
    return as_function(jaxpr, shapes), list(closed.consts), shapes, jaxpr
