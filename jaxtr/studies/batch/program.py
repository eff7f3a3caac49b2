"""A whole batch as one compiled program, on one device or spread over a mesh."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxtr.algebra.layout import PyTree, Static
from jaxtr.core.result import Result
from jaxtr.sensitivity import implicit
from jaxtr.studies.batch import schedules
from jaxtr.studies.batch.problem import Shared
from jaxtr.studies.batch.rows import Rows, length
from jaxtr.studies.start_bar import StartBar

_REPORTS = 100


def solve_all(rows: Rows, shared: Shared, options: Static) -> tuple[Result, PyTree]:
    """Inside `jit`: every run's result, and the starts, placed alike."""
    width, mesh, progress = options.content
    total = length(rows)
    share = -(-total // (1 if mesh is None else mesh.size))
    bar = StartBar(_local_count(total, share, mesh)) if progress else None

    def on_device(rows: Rows, shared: Shared, count: Array) -> Result:
        fixed = implicit.detach(rows)
        report = None if bar is None else _reporter(bar, count)
        results = schedules.whole(shared, fixed, min(width, share), count, report)
        return jax.vmap(shared.finished)(rows, results)

    if mesh is None:
        return on_device(rows, shared, jnp.int32(total)), rows.x0

    spread, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    even = total % mesh.size == 0
    # With several processes, each must be able to read the study without the others.
    gathered = mesh.is_multi_process or not even

    def on_shard(shared: Shared, rows: Rows) -> tuple[Result, PyTree]:
        first = share * lax.axis_index(mesh.axis_names)
        if not even:  # JAX cannot shard such an axis, so each device picks its own rows.
            own = jnp.minimum(first + jnp.arange(share, dtype=first.dtype), total - 1)
            rows = jax.tree.map(lambda leaf: leaf[own], rows)
        output = on_device(rows, shared, jnp.clip(total - first, 0, share)), rows.x0
        if not gathered:
            return output
        output = lax.all_gather(output, mesh.axis_names, tiled=True)
        return jax.tree.map(lambda leaf: leaf[:total], output)

    given, returned = spread if even else whole, whole if gathered else spread
    return on_each_device(on_shard, mesh, shared, rows, given, returned)


def on_each_device(
    function: Any, mesh: Mesh, common: PyTree, own: PyTree, given: Any, returned: Any
) -> Any:
    """`function(common, own)`, with these `PartitionSpec`s for `own` and for its output."""
    whole = PartitionSpec()
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        return jax.shard_map(
            function, mesh=mesh, in_specs=(whole, given), out_specs=returned, check_vma=False
        )(_placed(common, mesh, whole), _placed(own, mesh, given))


def tracing_for(mesh: Mesh | None) -> Any:
    """The context in which `solve_all` calls the user's functions, whose types depend on it."""
    if mesh is None:
        return contextlib.nullcontext()
    manual = dict.fromkeys(mesh.axis_names, AxisType.Manual)
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh.update_axis_types(manual))


def _placed(tree: PyTree, mesh: Mesh, spec: PartitionSpec) -> PyTree:
    """`shard_map` moves data along automatic axes by itself, but not along explicit ones."""
    kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
    explicit = tuple(name for name, kind in kinds if kind == AxisType.Explicit)
    if not explicit:
        return tree
    sharding = NamedSharding(mesh, PartitionSpec(explicit) if spec else spec)
    return jax.tree.map(lambda leaf: jax.sharding.reshard(leaf, sharding), tree)


def _local_count(total: int, share: int, mesh: Mesh | None) -> int:
    """How many of the runs fall to this process."""
    if mesh is None:
        return total
    return sum(
        min(max(total - share * position, 0), share)
        for position, device in enumerate(mesh.devices.flat)
        if device.process_index == jax.process_index()
    )


def _reporter(bar: StartBar, count: Array) -> schedules.Report:
    """Move the bar in strides, since a call to the host can cost more than a run."""
    stride = 1 + count // _REPORTS

    def shown(finished: Array) -> Array:
        return jnp.where(finished == count, count, finished - finished % stride)

    def report(before: Array, after: Array, lowest: Array) -> None:
        gain = shown(after) - shown(before)
        lax.cond(gain > 0, lambda: jax.debug.callback(bar.advance, gain, lowest), lambda: None)

    return report
