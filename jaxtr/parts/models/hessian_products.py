"""The exact Hessian, known only through its products with vectors."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Iterate, Quadratic, Step, Trial
from jaxtr.parts.models import diagonal
from jaxtr.parts.models.units import balanced


class ProductState(NamedTuple):
    forcing: Array
    diagonal: diagonal.Diagonal


def next_forcing(forcing: Array, trial: Trial) -> Array:
    """Solve more closely as convergence quickens or the model proves accurate.

    After the two choices of Eisenstat and Walker (1996).
    """
    rate = vectors.quotient(trial.new.grad_norm, trial.old.grad_norm, 1)
    error = jnp.abs(1 - vectors.quotient(trial.decrease, trial.predicted))
    chosen = jnp.clip(jnp.minimum(rate, 30 * error), 1e-4, 1)
    return jnp.where(trial.accepted, jnp.where(trial.first, 1, chosen), forcing)


def true_quadratic(at: Iterate, forcing: Array, **metric: Any) -> Quadratic:
    """The model whose B is the Hessian on the free variables."""

    def operator() -> Callable[[Vector], Vector]:
        product = at.hessian_operator()
        return lambda v: vectors.masked(product(v), at.free)

    return Quadratic(at, operator=operator, forcing=forcing, **metric)


@part
class HessianProducts:
    """Hessian-vector products by `jvp` of `grad`, in O(n) memory.

    Attributes:
        preconditioner: (x, v, *args) -> M⁻¹v, for a positive definite M near the Hessian; v and the
            result are pytrees like x. Without one, a diagonal M is learnt from the steps taken.
    """

    preconditioner: Callable[..., Any] | None = static(None)
    exact: ClassVar[bool] = True
    supports_bounds: ClassVar[bool] = True

    def validate(self) -> None:
        if self.preconditioner is not None and not callable(self.preconditioner):
            raise TypeError(
                "preconditioner must be a function (x, v, *args) -> M⁻¹v, "
                f"got {type(self.preconditioner).__name__}."
            )

    def init(self, x: Vector) -> ProductState:
        return ProductState(jnp.ones((), vectors.dtype(x)), diagonal.start(x))

    def update(self, state: ProductState, trial: Trial) -> ProductState:
        scales = diagonal.update(state.diagonal, diagonal.pair_of(trial))
        return ProductState(next_forcing(state.forcing, trial), scales)

    def products(self, step: Step, trial: Trial) -> Array | int:
        return step.products

    def quadratic(self, state: ProductState, at: Iterate) -> Quadratic:
        if self.preconditioner is None:
            metric: dict[str, Any] = {"units": balanced(diagonal.in_use(state.diagonal), 0.5)}
        else:
            metric = {"precondition": functools.partial(self._precondition, at)}

        return true_quadratic(at, state.forcing, **metric)

    def _precondition(self, at: Iterate, v: Vector) -> Vector:
        assert self.preconditioner is not None  # The driver has bound the user's `args` to it.
        x, tree = layout.thaw((at.params, layout.from_vector(v, at.params)))
        result = layout.to_vector(layout.freeze(self.preconditioner(x, tree)))
        if [leaf.shape for leaf in result] != [leaf.shape for leaf in v]:
            raise ValueError("preconditioner must return a pytree with the shapes of x.")
        result = tuple(lax.stop_gradient(leaf).astype(vectors.dtype(v)) for leaf in result)
        return vectors.masked(result, at.free)
