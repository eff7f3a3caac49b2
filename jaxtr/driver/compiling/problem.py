"""What is to be minimised, in a form that can cross `jit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.colouring import SparsePattern
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.losses import LOSSES
from jaxtr.core.objective import Objective
from jaxtr.core.part import part, static
from jaxtr.core.residuals import ResidualObjective, RowGroup
from jaxtr.core.result import Result
from jaxtr.core.state import State
from jaxtr.core.stepping.box import Box
from jaxtr.driver.compiling import compiled, modes
from jaxtr.driver.compiling.checksum import checksum
from jaxtr.driver.reading import inputs as reading
from jaxtr.driver.reading.bounds import as_box
from jaxtr.driver.reading.selection import Selection
from jaxtr.driver.reading.variables import without_weak_types


@part
class Problem:
    """Its methods are for use inside `jit`.

    Attributes:
        function: A `Captured` (data, x) -> (value or residuals, aux).
        data: The arrays in `args`.
        x0: The whole start, which also gives the values of what is held.
        selection: The part of x that varies.
        scale, loss: Of the residuals; None for a scalar objective.
        rows, lengths: For each `per_row`, a `Captured` (data, index, x) -> residuals, and how many
            rows it has.
        pattern: Of the Jacobian, from `patterns.py`.
    """

    function: Any
    data: dict[int, Any]
    x0: PyTree
    selection: Selection
    scale: Scalar | None = None
    loss: str | None = static(None)
    rows: tuple[Any, ...] = ()
    lengths: tuple[int, ...] = static(())
    pattern: SparsePattern | None = None

    def start(self) -> PyTree:
        """x0 as the solver sees it."""
        return self.selection.varied(without_weak_types(self.x0))

    def output(self) -> Any:
        """The types of the value or the residuals."""
        return self.function.around(self.data, self.x0).program.output[0]

    def packed(self, method: Any, extent: Any = None) -> "Problem":
        """With few arrays for the solver. A state gives the `extent` among its records."""
        selection = reading.packed(self.selection, self.x0, method, extent)
        return dataclasses.replace(self, selection=selection)

    def box(self, bounds: Any) -> Box | None:
        if bounds is not None and not self.selection.is_identity:
            shapes = [leaf.shape for leaf in layout.variables(self.x0)]
            whole = (list(map(jnp.broadcast_to, side, shapes)) for side in bounds)
            bounds = tuple(map(self.selection.of_each, whole))
        return as_box(bounds, self.start())

    def objective(self) -> Objective:
        captured = self.function.around(self.data, self.x0).unfolded()
        held = self.selection.held(without_weak_types(self.x0))
        inputs, structure = jax.tree.flatten((self.data, captured, self.selection, held, self.rows))

        def evaluate(inputs: list[Array], x: PyTree) -> Any:
            data, function, selection, held, _ = jax.tree.unflatten(structure, inputs)
            return function(data, selection.merged(x, held))

        def row(group: int, inputs: list[Array], x: PyTree, index: Array) -> vectors.Vector:
            data, _, selection, held, rows = jax.tree.unflatten(structure, inputs[:-1])
            found = rows[group](data, index.astype(jnp.int32), selection.merged(x, held))
            dtype = inputs[-1].dtype  # That of the scale, and so of all residuals together.
            return tuple(leaf.astype(dtype) for leaf in layout.to_vector(found))

        output = captured.program.output
        known = compiled.notes(captured, self.selection, layout.Static(self.loss))
        modes.note_if_ordinary(captured.program.jaxpr, known)
        if self.loss is None:
            found = modes.objective(evaluate, inputs, output, self.start(), known)
        else:
            groups = tuple(
                RowGroup(functools.partial(row, group), length, layout.count(each.program.output))
                for group, (each, length) in enumerate(zip(self.rows, self.lengths, strict=True))
            )
            fit = self._of_residuals(evaluate, inputs, output, known)
            found = dataclasses.replace(fit, rows=groups, pattern=self.pattern)
        return dataclasses.replace(found, packing=self.selection.packing)

    def _of_residuals(
        self, evaluate: Callable[..., Any], inputs: list[Array], output: Any, known: Any
    ) -> ResidualObjective:
        assert self.loss is not None
        (shapes, aux_shapes), loss, x = output, LOSSES[self.loss], self.start()
        dtype = layout.working_dtype(shapes)
        inputs = [*inputs, self._scale(shapes)]

        def residuals(inputs: list[Array], x: PyTree) -> vectors.Vector:
            return layout.to_vector(evaluate(inputs[:-1], x)[0])

        def cost(inputs: list[Array], x: PyTree) -> tuple[Array, PyTree]:
            r, aux = evaluate(inputs[:-1], x)
            return vectors.total([loss.cost(leaf, inputs[-1]) for leaf in layout.to_vector(r)]), aux

        output = (jax.ShapeDtypeStruct((), dtype), aux_shapes)
        return ResidualObjective(
            **vars(modes.objective(cost, inputs, output, x, known)),
            residuals=residuals,
            residual_shapes=lambda: shapes,
            loss=loss,
            has_forward_mode=modes.forward_mode(residuals, inputs, x, known),
        )

    def checksums(self) -> tuple[Array, Array]:
        """Of all that the objective depends on; and of its arrays alone, as format 1 has it."""
        arrays, others = self.function.operands_read(self.data)
        scale = [] if self.loss is None else [self._scale(self.function.program.output[0])]
        of_arrays = checksum([*arrays, *scale])
        # Scalars are hashed as one array, since each hash is several operations to compile.
        floats = [jnp.asarray(a).astype(float) for a in others if _is_real_scalar(a)]
        others = [a for a in others if not _is_real_scalar(a)] + [jnp.array(floats)] * bool(floats)
        selection = self.selection.unpacked()
        rest = (others, selection, selection.held(without_weak_types(self.x0)))
        return of_arrays + checksum(rest) + self.function.program.fingerprint, of_arrays

    def _scale(self, residual_shapes: Any) -> Array:
        return jnp.asarray(self.scale, layout.working_dtype(residual_shapes))

    def whole_state(self, state: State) -> State:
        """The state with its points in the user's shape."""
        x0, selection, best = without_weak_types(self.x0), self.selection, state.best
        best = best._replace(
            x=selection.leafwise(best.x, x0),
            g=selection.leafwise(best.g, layout.only_variables(x0)),
        )
        x, grad = selection.merged(state.x, x0), selection.spread(state.grad, x0)
        return state._replace(x=x, grad=grad, best=best)

    def solver_state(self, state: State) -> State:
        """Undo `whole_state`."""
        x, grad = map(self.selection.varied, (state.x, state.grad))
        best_x, best_g = map(self.selection.repacked, (state.best.x, state.best.g))
        return state._replace(x=x, grad=grad, best=state.best._replace(x=best_x, g=best_g))

    def whole_result(self, result: Result) -> Result:
        """Without `wrt`, this only cuts arrays up, and so also serves outside `jit`."""
        x0, selection = self.x0, self.selection
        x0 = x0 if selection.roles is None else without_weak_types(x0)
        x, grad = selection.merged(result.x, x0), selection.spread(result.grad, x0)
        flags = {
            name: selection.spread(each, x0, bool)
            for name in ("flat", "_at_fault", "_on_bound")
            if (each := getattr(result, name)) is not None
        }
        return dataclasses.replace(result, x=x, grad=grad, **flags)


def _is_real_scalar(value: Any) -> bool:
    return jnp.ndim(value) == 0 and jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)
