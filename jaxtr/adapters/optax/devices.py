"""Data-parallel training under `shard_map`, where each device runs the solver for itself.

All must take the same branches, or their collectives would not meet. They do if they hold the same
parameters and get the same loss and gradient, which JAX's types show when `check_vma` is on.
"""

from typing import Any

import jax
from jax import Array, lax

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.driver.compiling.problem import Problem
from jaxtr.xla import flow
from jaxtr.xla.programs import jaxprs

_OR_JIT = "Or leave out shard_map, and pass sharded arrays to jax.jit."


def shared_digest(digest: Array) -> Array:
    """A checksum that is the same on all devices, and changes if that of any one does."""
    axes = _varying_axes(digest)
    return lax.psum(digest, axes) if axes else digest


def check_loss(value: Any, params: PyTree) -> None:
    """Refuse parameters or a loss that differ between devices."""
    if axes := _varying_axes(layout.variables(layout.freeze(params))):
        raise ValueError(
            f"The parameters differ along the shard_map axes {axes}, and as_optax needs all of "
            f"them on each device. Give them the spec PartitionSpec(). {_OR_JIT}"
        )
    if axes := _varying_axes(layout.freeze(value)):
        raise ValueError(
            f"The loss differs along the shard_map axes {axes}, so each device would take its own "
            f"step. Return jax.lax.pmean(loss, {axes}) from value_fn. {_OR_JIT}"
        )


def check_collectives(problem: Problem) -> None:
    """Refuse a sum over devices whose gradient JAX would leave unsummed."""
    mesh = jax.sharding.get_abstract_mesh()
    spread = {axis for axis in mesh.manual_axes if mesh.shape[axis] > 1}
    if not spread:
        return
    loss = problem.function.around(problem.data, problem.x0).program.jaxpr
    for equation in jaxprs.equations(loss):
        # With `check_vma` on, JAX writes psum_invariant in its place.
        if equation.primitive.name == "psum" and spread & set(equation.params["axes"]):
            raise ValueError(
                "The loss sums over devices under pmap or check_vma=False, where each device gets "
                "the gradient of its own share alone. Use jax.shard_map with check_vma=True. "
                + _OR_JIT
            )


def _varying_axes(tree: PyTree) -> tuple[Any, ...]:
    return tuple(sorted(flow.varying_axes(tree), key=str))
