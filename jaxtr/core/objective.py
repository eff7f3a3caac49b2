"""The objective and its derivatives, as functions of the solver's vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import Vector
from jaxtr.core.part import static

# Bounds the memory of a dense Hessian's intermediates at this many times a gradient's.
_COLUMNS_AT_ONCE = 128


class Point(NamedTuple):
    """An evaluated point, in the user's pytrees.

    No field is called `value` or `grad`: `optax.tree.get` needs those names to be unique.
    """

    x: PyTree
    f: Array
    g: PyTree
    aux: PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A function traced once, with every array that it depends on made an explicit input.

    Attributes:
        inputs: The arrays in `args`, and those that the function closes over.
        args: The user's `args`, for a preconditioner.
        function: (inputs, x) -> (value, aux).
        output: The shapes and dtypes of (value, aux).
        second_order: () -> "forward", "reverse" or None: how the gradient can be differentiated.
    """

    inputs: list[Array]
    args: PyTree
    function: Callable[[list[Array], PyTree], tuple[Array, PyTree]] = static()
    output: Callable[[], tuple[Any, PyTree]] = static()
    second_order: Callable[[], str | None] = static()

    @property
    def eps(self) -> float:
        """The relative rounding error of a value."""
        return float(jnp.finfo(self.output()[0].dtype).eps)

    def value_dtype(self, x: PyTree) -> Any:
        return jnp.promote_types(self.output()[0].dtype, layout.working_dtype(x))

    def value_and_aux(self, vector: Vector, like: PyTree) -> tuple[Array, PyTree]:
        value, aux = self.function(self.inputs, layout.from_vector(vector, like))
        return value.astype(self.value_dtype(like)), aux

    def gradient(self, vector: Vector, like: PyTree) -> Vector:
        return jax.grad(self.value_and_aux, has_aux=True)(vector, like)[0]

    def evaluate(self, x: PyTree) -> Point:
        both = jax.value_and_grad(self.value_and_aux, has_aux=True)
        (value, aux), grad = both(layout.to_vector(x), x)
        return Point(x, value, layout.gradient_from_vector(grad, x), aux)

    def hessian_operator(self, x: PyTree) -> Callable[[Vector], Vector]:
        """v -> Hv at x. The work that does not depend on v is done once, here."""
        mode = self.second_order()
        if mode is None:
            raise ValueError(
                "This needs second derivatives, and JAX cannot differentiate the objective's "
                "gradient (does it use a callback?). Use method='lbfgs' or method='auto'."
            )
        vector = layout.to_vector(x)
        if mode == "forward":
            return jax.linearize(lambda v: self.gradient(v, x), vector)[1]
        pull_back = jax.vjp(lambda v: self.gradient(v, x), vector)[1]
        return lambda v: pull_back(v)[0]


def dense_matrix(operator: Callable[[Vector], Vector], like: Vector) -> Array:
    """The matrix whose row i is the operator's image of unit vector i."""
    n = vectors.size(like)

    def row(index: Array) -> Array:
        unit = (jnp.arange(n) == index).astype(vectors.dtype(like))
        return vectors.flatten(operator(vectors.unflatten(unit, like)))

    batches = -(-n // _COLUMNS_AT_ONCE)
    if batches == 1:
        return jax.vmap(row)(jnp.arange(n))
    # Padded to equal batches: a remainder would compile the objective a second time.
    indices = jnp.arange(batches * -(-n // batches)).reshape(batches, -1)
    return lax.map(jax.vmap(row), indices).reshape(indices.size, -1)[:n]
