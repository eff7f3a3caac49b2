"""An objective that is a sum over residuals, and the Jacobian of those."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import Vector, matmul
from jaxtr.core.losses import Loss
from jaxtr.core.objective import Objective, dense_matrix
from jaxtr.core.part import static

_TYPICAL_COUNT = 1000  # It only chooses the method and checks sizes.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ResidualObjective(Objective):
    """Σ loss(r_i(x)). The last of the `inputs` is the loss's scale.

    Attributes:
        residuals: (inputs, x) -> the residuals, as a vector.
        residual_shapes: () -> the shapes and dtypes of the residuals as the user returned them.
        loss: What each residual costs.
        has_forward_mode: () -> whether JAX can form Jv. It cannot through a `custom_vjp`.
    """

    residuals: Callable[[list[Array], PyTree], Vector] = static()
    residual_shapes: Callable[[], list[Any]] = static()
    loss: Loss = static()
    has_forward_mode: Callable[[], bool] = static()

    @property
    def eps(self) -> float:
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.residual_shapes())

    @property
    def count(self) -> int:
        """The number of real residuals; a typical one if they are exported with symbolic shapes."""
        count = vectors.size(jax.eval_shape(layout.to_vector, self.residual_shapes()))
        return _TYPICAL_COUNT if jax.export.is_symbolic_dim(count) else count

    @property
    def scale(self) -> Array:
        return self.inputs[-1]

    def jacobian(self, x: PyTree) -> tuple[Array, Array]:
        """The residuals at x, flat, and Jᵀ: a row for each variable."""
        vector = layout.to_vector(x)
        if self.has_forward_mode():
            r, push = jax.linearize(self._of_vector(x), vector)
            return vectors.flatten(r), dense_matrix(push, vector)
        r, pull = jax.vjp(self._of_vector(x), vector)
        return vectors.flatten(r), dense_matrix(lambda u: pull(u)[0], r).T

    def gauss_newton_operator(self, x: PyTree) -> Callable[[Vector], Vector]:
        """v -> JᵀWJv at x, where the diagonal W holds the loss's weights."""
        if not self.has_forward_mode():
            raise ValueError(
                "Matrix-free Gauss-Newton needs forward-mode derivatives, and the residual has "
                "none (does it use custom_vjp or odeint?). Use method='gauss-newton' or 'auto'."
            )
        vector = layout.to_vector(x)
        r, push = jax.linearize(self._of_vector(x), vector)
        weights = tuple(self.loss.weight(leaf, self.scale) for leaf in r)
        if not self.has_reverse_mode():  # Then Jᵀu costs as much as the whole of J.
            columns, flat = dense_matrix(push, vector), vectors.flatten(weights)

            def product(v: Vector) -> Vector:
                image = matmul(vectors.flatten(v).astype(flat.dtype), columns)
                pulled = matmul(columns, flat * image).astype(vectors.dtype(v))
                return vectors.unflatten(pulled, v)

            return product
        pull = jax.linear_transpose(push, vector)
        return lambda v: pull(jax.tree.map(lax.mul, weights, push(v)))[0]

    def _of_vector(self, like: PyTree) -> Callable[[Vector], Vector]:
        return lambda vector: self.residuals(self.inputs, layout.from_vector(vector, like))
