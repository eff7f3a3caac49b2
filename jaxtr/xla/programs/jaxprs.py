"""Looking inside traced programs."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun


def equations(node: Any) -> Iterator[Any]:
    """The equations of a jaxpr, at any depth."""
    if isinstance(node, tuple | list):
        for item in node:
            yield from equations(item)
    for equation in getattr(node, "eqns", ()):
        yield equation
        yield from equations(tuple(equation.params.values()))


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
