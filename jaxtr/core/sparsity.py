"""The band of an objective's Hessian, read from its program while a solve is traced."""

import dataclasses
import weakref
from typing import Any

import jax

from jaxtr.algebra import layout, ordering
from jaxtr.algebra.bands import Pattern
from jaxtr.algebra.vectors import Vector
from jaxtr.core.objective import Objective
from jaxtr.xla.sparsity import dependence

# By the traced function, whose shapes are fixed. Each stage asks, and so do derivatives.
_found: weakref.WeakKeyDictionary[Any, Pattern | None] = weakref.WeakKeyDictionary()


def band_of(objective: Objective, x: layout.PyTree) -> Pattern | None:
    """The pattern, or None if there is no narrow one. It may be a guess, and must be checked."""
    # A band is factorised row by row, which would gather a sharded x on every device.
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in layout.variables(x))
    if any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes):
        return None
    if objective.function not in _found:
        _found[objective.function] = _read(objective, x)
    return _found[objective.function]


def _read(objective: Objective, x: layout.PyTree) -> Pattern | None:
    def gradient(constants: Any, vector: Vector) -> Vector:
        inputs, like = constants
        return dataclasses.replace(objective, inputs=inputs).gradient(vector, like)

    vector = jax.eval_shape(layout.to_vector, x)
    sets = dependence.of_outputs(gradient, (objective.inputs, x), vector)
    if sets is None:
        return None
    shapes = [leaf.shape for leaf in vector]
    if packing := objective.packing:  # The user's own shapes show which entries share a time.
        blocks = zip(packing.groups, packing.block_shapes, shapes, strict=True)
        shapes = [
            packing.shapes[n] + real[len(own) :] for group, own, real in blocks for n in group
        ]
    return ordering.find_band(sets, shapes)
