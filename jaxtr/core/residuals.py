"""An objective that is a sum over residuals, and the Jacobian of those."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, packing, vectors
from jaxtr.algebra.colouring import SparsePattern
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.sparse_lu import SparseJacobian
from jaxtr.algebra.vectors import Vector, matmul
from jaxtr.core.losses import Loss
from jaxtr.core.objective import Objective, dense_matrix, for_each_index
from jaxtr.core.part import static

_TYPICAL_COUNT = 1000  # It only chooses the method and checks sizes.
_REVERSE_COST = 2  # Of a reverse product, in forward ones.


class RowGroup(NamedTuple):
    """The residuals of one `per_row`."""

    residuals: Callable[[list[Array], PyTree, Array], Vector]  # (inputs, x, index) -> one row's.
    length: int
    width: int  # Real residuals in a row.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ResidualObjective(Objective):
    """Σ loss(r_i(x)). The last of the `inputs` is the loss's scale.

    Attributes:
        residuals: (inputs, x) -> the residuals, as a vector.
        residual_shapes: () -> the shapes and dtypes of the residuals as the user returned them.
        loss: What each residual costs.
        has_forward_mode: () -> whether JAX can form Jv. It cannot through a `custom_vjp`.
        rows: The same residuals row by row, if the user gave them so.
        pattern: Where J has entries, if it is sparse and the host may factorise it.
    """

    residuals: Callable[[list[Array], PyTree], Vector] = static()
    residual_shapes: Callable[[], list[Any]] = static()
    loss: Loss = static()
    has_forward_mode: Callable[[], bool] = static()
    rows: tuple[RowGroup, ...] = static(())
    pattern: SparsePattern | None = None

    @property
    def eps(self) -> float:
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.residual_shapes())

    @property
    def count(self) -> int:
        """The number of real residuals; a typical one if they are exported with symbolic shapes."""
        count = layout.count(self.residual_shapes())
        return _TYPICAL_COUNT if jax.export.is_symbolic_dim(count) else count

    @property
    def scale(self) -> Array:
        return self.inputs[-1]

    def cheapest_mode(self, n: int) -> tuple[str, int]:
        """How to form a dense J for n variables, and how many passes over the data that takes."""
        passes = {"forward": n} if self.has_forward_mode() else {}
        if self.has_reverse_mode():
            widths = [group.width for group in self.rows]
            passes |= {"rows": max(widths)} if widths else {"reverse": self.count}
        costs = {
            mode: k * (1 if mode == "forward" else _REVERSE_COST) for mode, k in passes.items()
        }
        mode = min(costs, key=costs.__getitem__)
        return mode, passes[mode]

    def jacobian(self, x: PyTree) -> tuple[Array, Array]:
        """The residuals at x, flat and in any order, and Jᵀ: a row for each variable."""
        vector = layout.to_vector(x)
        mode, _ = self.cheapest_mode(vectors.size(vector))
        if mode == "forward":
            r, push = jax.linearize(self._gathered(x), vector)
            return vectors.flatten(r), dense_matrix(push, vector)
        if mode == "rows":
            r, rows = zip(*(self._rows_of(group, x) for group in self.rows), strict=True)
            return jnp.concatenate(r), jnp.concatenate(rows).T
        r, pull = jax.vjp(self._gathered(x), vector)
        return vectors.flatten(r), dense_matrix(lambda u: pull(u)[0], r).T

    def sparse_jacobian(
        self, x: PyTree, free: Vector | None = None, wanted: Array | bool = True
    ) -> tuple[SparseJacobian, Array]:
        """√W·J on the free variables, and whether it agrees with a random product."""
        assert self.pattern is not None
        (columns, colours, dense, places), vector = self.pattern, layout.to_vector(x)
        r, push = jax.linearize(self._of_vector(x), vector)
        dtype, count = vectors.dtype(vector), colours.max() + 1
        roots = jnp.sqrt(self.loss.weight(vectors.flatten(r), self.scale)).astype(dtype)
        random = vectors.flatten(vectors.noise(vector, 0))
        of_entries = jnp.append(colours, jnp.int32(-1))[columns]

        def fill_in(colour: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            seed = jnp.where(colour == count, random, (colours == colour).astype(dtype))
            image = push(vectors.masked(vectors.unflatten(seed, vector), free))
            image = roots * vectors.flatten(image).astype(dtype)
            return jnp.where(of_entries == colour, image[:, None], found[0]), image

        def dense_row(index: Array) -> Array:
            unit = (jnp.arange(len(roots), dtype=index.dtype) == index).astype(vectors.dtype(r))
            (row,) = jax.linear_transpose(push, vector)(vectors.unflatten(unit, r))
            return roots[index] * vectors.flatten(vectors.masked(row, free))

        blank = jnp.zeros(columns.shape, dtype), jnp.zeros_like(roots)
        entries, image = lax.fori_loop(
            jnp.int32(0), jnp.where(wanted, count + 1, 0), fill_in, blank
        )
        rows = lax.map(dense_row, dense) if dense.size else jnp.zeros((0, len(random)), dtype)
        listed = jnp.sum(entries * jnp.take(random, columns, mode="clip"), axis=1)
        misfit = vectors.norm(listed.at[dense].set(matmul(rows, random)) - image)
        fits = wanted & (misfit <= self.eps ** (1 / 3) * vectors.norm(image))
        return SparseJacobian(columns, places, entries, rows), fits

    def gauss_newton_operator(self, x: PyTree) -> Callable[[Vector], Vector]:
        """v -> JᵀWJv at x, where the diagonal W holds the loss's weights."""
        if not (self.has_forward_mode() or self.rows):
            raise ValueError(
                "Matrix-free Gauss-Newton needs forward-mode derivatives, and the residual has "
                "none (does it use custom_vjp or odeint?). Use method='gauss-newton' or 'auto'."
            )
        if not (self.has_forward_mode() and self.has_reverse_mode()):
            r, columns = self.jacobian(x)  # The missing product costs as much as the whole of J.
            flat = self.loss.weight(r, self.scale)
            columns = columns.astype(flat.dtype)

            def product(v: Vector) -> Vector:
                image = matmul(vectors.flatten(v).astype(flat.dtype), columns)
                pulled = matmul(columns, flat * image).astype(vectors.dtype(v))
                return vectors.unflatten(pulled, v)

            return product
        vector = layout.to_vector(x)
        r, push = jax.linearize(self._of_vector(x), vector)
        weights = tuple(self.loss.weight(leaf, self.scale) for leaf in r)
        pull = jax.linear_transpose(push, vector)
        return lambda v: pull(jax.tree.map(lax.mul, weights, push(v)))[0]

    def _rows_of(self, group: RowGroup, x: PyTree) -> tuple[Array, Array]:
        def row(index: Array) -> tuple[Any, None]:
            def residuals(vector: Vector) -> Array:
                found = group.residuals(self.inputs, layout.from_vector(vector, x), index)
                return vectors.flatten(found)

            r, pull = jax.vjp(residuals, layout.to_vector(x))
            gradients = jax.vmap(lambda u: vectors.flatten(pull(u)))(jnp.eye(len(r), dtype=r.dtype))
            return (r, gradients.astype(r.dtype)), None

        r, gradients = for_each_index(row, group.length, group.length)[0]
        return r.ravel(), gradients.reshape(r.size, -1)

    def _gathered(self, like: PyTree) -> Callable[[Vector], Vector]:
        """A dense Jacobian is factorised whole, on each device."""
        return lambda vector: jax.tree.map(packing.gathered, self._of_vector(like)(vector))

    def _of_vector(self, like: PyTree) -> Callable[[Vector], Vector]:
        return lambda vector: self.residuals(self.inputs, layout.from_vector(vector, like))
