"""The objective and its derivatives, as functions of the solver's vectors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.packing import Packing
from jaxtr.algebra.vectors import Vector
from jaxtr.core.part import static
from jaxtr.xla import flow
from jaxtr.xla.programs import cost

_MOST_COLUMNS = 128  # Of a dense Hessian or Jacobian at once. More gain little speed.
# Columns may always compute this many numbers together. XLA keeps a fraction: some tens of MB.
_FREE_ENTRIES = 2**24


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
        function: (inputs, x) -> (value, aux).
        output: The shapes and dtypes of (value, aux).
        second_order: () -> "forward", "reverse" or None: how the gradient can be differentiated.
        has_reverse_mode: () -> whether JAX can form the gradient in one pass. It cannot through a
            `while_loop`, and the gradient then takes a forward pass for each variable.
        packing: How the user's arrays lie within x, if they are packed.
        has_saddle: Whether it is a Lagrangian, whose solution is a saddle point.
    """

    inputs: list[Array]
    function: Callable[[list[Array], PyTree], tuple[Array, PyTree]] = static()
    output: Callable[[], tuple[Any, PyTree]] = static()
    second_order: Callable[[], str | None] = static()
    has_reverse_mode: Callable[[], bool] = static(lambda: True)
    packing: Packing | None = static(None)
    has_saddle: bool = static(False)

    @property
    def eps(self) -> float:
        """The relative rounding error of a value."""
        return float(jnp.finfo(self.output()[0].dtype).eps)

    def value_dtype(self, x: PyTree) -> Any:
        return layout.widest(self.output()[0].dtype, layout.working_dtype(x))

    def value_and_aux(self, vector: Vector, like: PyTree) -> tuple[Array, PyTree]:
        value, aux = self.function(self.inputs, layout.from_vector(vector, like))
        return value.astype(self.value_dtype(like)), aux

    def gradient(self, vector: Vector, like: PyTree) -> Vector:
        return self._with_gradient(vector, like)[1]

    def evaluate(self, x: PyTree) -> Point:
        (value, aux), grad = self._with_gradient(layout.to_vector(x), x)
        return Point(x, value, layout.gradient_from_vector(grad, x), aux)

    def _with_gradient(self, vector: Vector, like: PyTree) -> tuple[tuple[Array, PyTree], Vector]:
        if self.has_reverse_mode():
            return jax.value_and_grad(self.value_and_aux, has_aux=True)(vector, like)

        def along(direction: Vector) -> Any:
            function = functools.partial(self.value_and_aux, like=like)
            value, slope, aux = jax.jvp(function, (vector,), (direction,), has_aux=True)
            return slope.astype(vectors.dtype(vector)), (value, aux)

        slopes, output = _for_each_variable(along, vector)
        return output, vectors.unflatten(slopes, vector)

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
    return _for_each_variable(lambda unit: (vectors.flatten(operator(unit)), None), like)[0]


def _for_each_variable(function: Callable[[Vector], Any], like: Vector) -> tuple[Array, Any]:
    """The function's first outputs for all unit vectors, and its second, which they share."""
    n = vectors.size(like)

    def row(index: Array) -> Any:
        unit = (jnp.arange(n) == index).astype(vectors.dtype(like))
        return function(flow.varying(vectors.unflatten(unit, like), flow.varying_axes(like)))

    return for_each_index(row, n, _MOST_COLUMNS)


def for_each_index(row: Callable[[Array], Any], n: int, most: int) -> tuple[Any, Any]:
    """The same for the indices below n, in batches of up to `most` that fit in memory."""
    # Traced once, both to be measured and to be mapped.
    traced, shapes = jax.make_jaxpr(row, return_shape=True)(
        jax.ShapeDtypeStruct((), jnp.result_type(int))
    )

    def replayed(index: Array) -> Any:
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(traced)(index))

    batches = -(-n // min(_columns_at_once(traced.jaxpr, n), most))
    if batches == 1:
        rows, shared = jax.vmap(replayed)(jnp.arange(n))
        return rows, jax.tree.map(lambda leaf: leaf[0], shared)
    # Padded to equal batches: a remainder would compile the objective a second time.
    indices = jnp.arange(batches * -(-n // batches)).reshape(batches, -1)
    rows, shared = lax.map(jax.vmap(replayed), indices)
    rows = jax.tree.map(lambda leaf: leaf.reshape(indices.size, *leaf.shape[2:])[:n], rows)
    return rows, jax.tree.map(lambda leaf: leaf[0, 0], shared)


def _columns_at_once(column: Any, n: int) -> int:
    """As many as need no more memory than the data that they read, or the matrix that they fill."""
    allowed = max(_FREE_ENTRIES, cost.entries(column.constvars), n * cost.entries(column.outvars))
    return max(allowed // max(cost.entries_computed(column, column.invars), 1), 1)
