"""The driver for many starts."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from typing import Any, Never

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.ranges import is_count
from jaxtr.core.state import State
from jaxtr.driver.compiling import compiled, patterns, tracing
from jaxtr.driver.compiling.settings import Settings, with_hooks
from jaxtr.driver.reading import constraints as general
from jaxtr.driver.reading import inputs, keywords, tables, variables
from jaxtr.driver.reading.bounds import operand
from jaxtr.driver.running.observers import Observers
from jaxtr.driver.running.plain import thawed
from jaxtr.studies import identity
from jaxtr.studies.batch import memory, program, threads
from jaxtr.studies.batch.pieces import Options
from jaxtr.studies.batch.problem import Shared
from jaxtr.studies.batch.rows import Rows, blank_start, length, outline, split
from jaxtr.studies.checkpoint import kept
from jaxtr.studies.study import Study
from jaxtr.xla.transformations import is_plain_call


def multistart(
    fun: Callable[..., Any],
    starts: PyTree,
    args: Any = (),
    *,
    args_axes: Any = None,
    method: inputs.Method = "auto",
    has_aux: bool = False,
    wrt: Any = None,
    gtol: Scalar | None = None,
    xtol: Scalar | None = None,
    ftol: Scalar | None = None,
    stop: Callable[[State], Any] | None = None,
    max_steps: Any = None,
    max_evaluations: Any = None,
    max_time: float | None = None,
    bounds: Any = None,
    constraints: Any = None,
    history: int = 0,
    callback: Callable[[State], Any] | None = None,
    progress: bool = False,
    differentiate_unconverged: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **foreign: Never,
) -> Study:
    """Minimise `fun(x, *args)` from each of many starts.

    Each run is the one that `minimize` would make, and none waits for a slower one. It works under
    `jit`, and the results can be differentiated as those of `minimize` can. On CPU it uses every
    core, unless it is traced or has to call Python.

    The keywords not listed below are `minimize`'s, and apply to each run. What `wrt` holds keeps
    the values of that run's own start.

    Args:
        fun: A JAX function that returns a real scalar.
        starts: An array or pytree like `minimize`'s x0, with a leading axis over the starts.
        args: Further arguments, as for `minimize`.
        args_axes: Which of `args` have a row for each run: 0 for those and None for the rest, like
            `vmap`'s `in_axes`. Then `starts` may also have a single row, which all runs share.
        max_time: The most seconds for the whole study, compilation aside. Starts are solved in
            order. Those under way at the end return their best point, and the rest `NOT_STARTED`.
        progress: Whether to show the number of finished starts and the best value so far.
        batch_size: How many runs a core or device advances together. It bounds the solver's memory.
            The default is 1 on CPU, and elsewhere as many as fit in memory, up to 4,096.
        mesh: Devices to spread the starts over, along all of its axes.
        checkpoint: A file in which finished runs are saved every few seconds. If it exists, the
            same call goes on from there, and any other call is refused.

    Raises:
        KeyboardInterrupt: On Ctrl-C. In a plain call, its attribute `study` holds the study so far.

    Examples:
        >>> import jaxtr
        >>> study = jaxtr.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, [-2.0, -0.5, 2.0])
        >>> [(round(float(minimum.x), 2), minimum.count) for minimum in study.minima()]
        [(-1.03, 2), (0.97, 1)]
    """
    keywords.refuse(multistart, foreign)
    tables.refuse_reordered(starts, args, "starts and args")
    x0, selection = variables.read(starts, wrt, batched=True)
    rows, one_runs_args = split(x0, args, args_axes)
    _check_mesh(mesh, rows)
    if not (batch_size is None or is_count(batch_size, 1)):
        raise ValueError(f"batch_size must be a whole number >= 1 or None, got {batch_size!r}.")
    if (constraints := general.read(constraints)) is not None:
        stop, callback = general.shown(stop), general.shown(callback)
    observers, seconds = Observers.checked(history, callback, False), inputs.time_limit(max_time)
    test, limits = (
        inputs.stopping(gtol, stop, xtol, ftol),
        inputs.limits(max_steps, max_evaluations),
    )
    box = operand(bounds, blank_start(rows.x0), starts)
    settings = Settings(inputs.method_operand(method), test, limits, box)
    settings = settings._replace(differentiate_unconverged=Static(bool(differentiate_unconverged)))
    with program.tracing_for(mesh):
        traced = tracing.problem(
            fun, outline(rows.x0), selection, one_runs_args, bool(has_aux), constraints
        )
        settings = with_hooks(settings, traced)
    data = {position: a for position, a in traced.problem.data.items() if position not in rows.args}
    problem = patterns.if_named(traced.problem, settings.method)
    problem = dataclasses.replace(problem, x0=None, data=data)

    with observers.relayed() as observers:
        shared = Shared(problem, settings._replace(observers=observers))
        arrays = [leaf for leaf in jax.tree.leaves((rows, shared)) if isinstance(leaf, jax.Array)]
        arrays = [leaf for leaf in arrays if not isinstance(leaf, jax.core.Tracer)]
        device, is_plain = _device(mesh, arrays), _is_plain(mesh, arrays, seconds, checkpoint)
        if batch_size is None:
            batch_size = 1 if _is_cpu(device) else memory.fitting_width(rows, shared, mesh, device)
        if is_plain:
            team = _team(rows, shared, int(batch_size), mesh, device, arrays)
            saving: Any = contextlib.nullcontext(lambda: None)
            if checkpoint is not None:
                given = {"max_steps": max_steps, "max_evaluations": max_evaluations}
                given["constraints"] = None if constraints is None else True
                known_as = identity.of(team.ledger.rows, rows, shared, mesh, given)
                saving = kept(checkpoint, known_as, team.ledger)
            try:
                with saving as save_if_due:
                    team.solve(seconds, bool(progress), save_if_due)
            except KeyboardInterrupt as interrupt:
                interrupt.study = _study(team, rows)  # type: ignore[attr-defined]
                raise
            study = _study(team, rows)
            # What a callback has raised is raised again on leaving this block.
            if isinstance(error := getattr(observers.callback, "error", None), KeyboardInterrupt):
                error.study = study  # type: ignore[attr-defined]
            return study
        options = Static((int(batch_size), mesh, bool(progress)))
        results, x0 = compiled.call(program.solve_all, rows, shared, options)
        if callback is not None:
            jax.block_until_ready(results)
    return Study(thawed(results), layout.thaw(x0))


def _team(
    rows: Rows, shared: Shared, width: int, mesh: Mesh | None, device: Any, arrays: list[jax.Array]
) -> threads.Team:
    is_local = mesh is None and all(len(leaf.devices()) == 1 for leaf in arrays)
    home = device if is_local and any(leaf.committed for leaf in arrays) else None
    share = -(-length(rows) // (1 if mesh is None else mesh.size))
    on_one_cpu = is_local and _is_cpu(device) and not _in_context()
    return threads.Team(rows, shared, Options(min(width, share), mesh, home, on_one_cpu))


def _study(team: threads.Team, rows: Rows) -> Study:
    """On a mesh, placed as `program.solve_all` places it."""
    starts, mesh, home = rows.x0, team.options.mesh, team.options.home
    if mesh is not None:
        is_even = length(rows) % mesh.size == 0
        home = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if is_even else PartitionSpec())
        starts = jax.device_put(starts, home)
    return Study(thawed(jax.device_put(team.results(), home)), layout.thaw(starts))


def _is_plain(mesh: Mesh | None, arrays: list[jax.Array], seconds: Any, checkpoint: Any) -> bool:
    """Whether one process is in control between slices of work. If not, none may be asked for."""
    if not is_plain_call():
        if checkpoint is not None:
            raise ValueError(
                "A checkpoint cannot be written under jit, vmap or grad. Call multistart outside "
                "the transformation, or drop checkpoint."
            )
        return False
    spans = mesh is not None and mesh.is_multi_process
    spans = spans or not all(leaf.is_fully_addressable for leaf in arrays)
    if spans and (seconds is not None or checkpoint is not None):
        raise ValueError(
            "max_time and checkpoint cannot span several processes. Give each process its own "
            "starts, without a mesh of the others' devices, and combine them with Study.join."
        )
    return not spans


def _in_context() -> bool:
    """Whether `disable_jit` or `set_mesh` is in force, under which runs must not overlap."""
    return jax.config.values["jax_disable_jit"] or not jax.sharding.get_abstract_mesh().empty


def _check_mesh(mesh: Any, rows: Rows) -> None:
    if mesh is not None and not (isinstance(mesh, Mesh) and mesh.axis_names):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {mesh!r}. "
            "For all devices: jax.make_mesh((jax.device_count(),), ('starts',))."
        )
    arrays = [leaf for leaf in jax.tree.leaves(rows) if isinstance(leaf, jax.Array)]
    if mesh is None and any(axis for leaf in arrays for axis in jax.typeof(leaf).sharding.spec[:1]):
        raise ValueError("The starts or batched args are sharded over a mesh. Pass it as mesh=.")


def _device(mesh: Mesh | None, arrays: list[jax.Array]) -> Any:
    """One of this process's devices on which JAX will run the program."""
    if mesh is not None:
        return mesh.local_devices[0]
    for leaf in arrays:
        if leaf.committed:
            return min(leaf.sharding.addressable_devices, key=str)
    device = jax.default_device.value or jax.default_backend()
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def _is_cpu(device: Any) -> bool:
    return device.platform == "cpu"
