"""Many leaves as a few flat arrays, so that the solver emits each of its operations once."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtr.algebra import layout

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Packing:
    """One flat block for the leaves of each dtype. A leaf that stays apart is a block as it is."""

    shapes: tuple[Shape, ...]  # Of the leaves.
    groups: tuple[tuple[int, ...], ...]  # The leaves in each block.
    apart: frozenset[int]

    @staticmethod
    def of(leaves: Sequence[Any], apart: Sequence[int] = ()) -> "Packing":
        groups: dict[Any, list[int]] = {}
        for number, leaf in enumerate(leaves):
            key = ("apart", number) if number in apart else jnp.dtype(leaf.dtype).name
            groups.setdefault(key, []).append(number)
        shapes = tuple(tuple(leaf.shape) for leaf in leaves)
        return Packing(shapes, tuple(map(tuple, groups.values())), frozenset(apart))

    @property
    def block_shapes(self) -> list[Shape]:
        return [
            self.shapes[group[0]] if group[0] in self.apart else (sum(self._sizes(group)),)
            for group in self.groups
        ]

    @property
    def changes_nothing(self) -> bool:
        return self.block_shapes == list(self.shapes)

    def pack(self, leaves: Sequence[Any]) -> tuple[Any, ...]:
        def block(group: tuple[int, ...]) -> Any:
            if group[0] in self.apart:
                return leaves[group[0]]
            dtype = layout.widest(*(leaves[number].dtype for number in group))
            return jnp.concatenate([gathered(leaves[n]).astype(dtype).ravel() for n in group])

        return tuple(map(block, self.groups))

    def unpack(self, blocks: Sequence[Any]) -> list[Any]:
        """NumPy arrays are cut up in NumPy, which compiles nothing."""
        leaves: dict[int, Any] = {}
        for group, block in zip(self.groups, blocks, strict=True):
            sizes, pieces = self._sizes(group), [block]
            if len(group) > 1 and isinstance(block, np.ndarray):
                pieces = np.split(block, list(itertools.accumulate(sizes[:-1])))
            elif len(group) > 1:
                pieces = list(lax.split(block, sizes))
            leaves |= {n: p.reshape(self.shapes[n]) for n, p in zip(group, pieces, strict=True)}
        return [leaves[number] for number in range(len(self.shapes))]

    def _sizes(self, group: tuple[int, ...]) -> list[int]:
        return [math.prod(self.shapes[number]) for number in group]


def choose(leaves: Sequence[Any], block_shapes: list[Shape] | None = None) -> Packing:
    """Sharded leaves stay apart. A run that is under way keeps the shapes of its blocks."""
    shardings = [jax.typeof(leaf).sharding for leaf in leaves]
    # The types on an automatic mesh do not show what is sharded, and may change from step to step.
    is_unknown = any(each.mesh.size > 1 and each.mesh.auto_axes for each in shardings)
    natural = Packing.of(
        leaves, [n for n, each in enumerate(shardings) if is_unknown or any(each.spec)]
    )
    if block_shapes in (None, vector_shapes(leaves, natural)):
        return natural
    return matching(leaves, block_shapes) or natural


def matching(leaves: Sequence[Any], block_shapes: Any) -> Packing | None:
    """A packing whose vectors have these shapes."""
    leafwise = Packing.of(leaves, range(len(leaves)))
    alike = [n for n, shape in enumerate(vector_shapes(leaves, leafwise)) if shape in block_shapes]
    candidates = (Packing.of(leaves), leafwise, Packing.of(leaves, alike))
    return next((each for each in candidates if vector_shapes(leaves, each) == block_shapes), None)


def vector_shapes(leaves: Sequence[Any], packing: Packing) -> list[Shape]:
    """Of the blocks as `layout.to_vector` gives them."""
    pairs = zip(packing.block_shapes, packing.groups, strict=True)
    return [shape + (2,) * (leaves[group[0]].dtype.kind == "c") for shape, group in pairs]


def gathered(leaf: Any) -> Any:
    """An explicit mesh refuses to join sharded arrays."""
    sharding = jax.typeof(leaf).sharding
    if not any(sharding.spec):
        return leaf
    return jax.sharding.reshard(leaf, sharding.update(spec=jax.P()))
