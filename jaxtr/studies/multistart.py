"""The driver for many starts."""

import dataclasses
from collections.abc import Callable
from typing import Any, Never

import jax
from jax.sharding import Mesh

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.ranges import is_count
from jaxtr.core.result import Result
from jaxtr.core.state import State
from jaxtr.driver.compiling import compiled, patterns, tracing
from jaxtr.driver.compiling.settings import Settings, with_hooks
from jaxtr.driver.reading import inputs, keywords, tables, variables
from jaxtr.driver.reading.bounds import operand
from jaxtr.driver.running.observers import Observers
from jaxtr.driver.running.plain import thawed
from jaxtr.studies import deadline
from jaxtr.studies.batch import memory, program, threads
from jaxtr.studies.batch.problem import Shared
from jaxtr.studies.batch.rows import Rows, blank_start, outline, split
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
    history: int = 0,
    callback: Callable[[State], Any] | None = None,
    progress: bool = False,
    differentiate_unconverged: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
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
        max_time: The most seconds for the whole study. All runs get the same limit on evaluations.
        progress: Whether to count finished starts: in a bar with tqdm, else in plain lines.
        batch_size: How many runs a core or device advances together. It bounds the solver's memory.
            The default is 1 on CPU, and elsewhere as many as fit in memory, up to 4,096.
        mesh: Devices to spread the starts over, along all of its axes.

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
    observers, seconds = Observers.checked(history, callback, False), inputs.time_limit(max_time)
    if seconds is not None and (
        callback is not None or (mesh is not None and mesh.is_multi_process)
    ):
        raise ValueError(
            "To keep to max_time, a study is made more than once, by one process's clock. With a "
            "callback or several processes, use max_evaluations."
        )
    test, limits = (
        inputs.stopping(gtol, stop, xtol, ftol),
        inputs.limits(max_steps, max_evaluations),
    )
    box = operand(bounds, blank_start(rows.x0), starts)
    settings = Settings(inputs.method_operand(method), test, limits, box)
    settings = settings._replace(differentiate_unconverged=Static(bool(differentiate_unconverged)))
    with program.tracing_for(mesh):
        traced = tracing.problem(fun, outline(rows.x0), selection, one_runs_args, bool(has_aux))
        settings = with_hooks(settings, traced)
    data = {position: a for position, a in traced.problem.data.items() if position not in rows.args}
    problem = patterns.if_named(traced.problem, settings.method)
    problem = dataclasses.replace(problem, x0=None, data=data)

    with observers.relayed() as observers:

        def solve(work: Any) -> tuple[Result, PyTree]:
            chosen = settings._replace(limits=limits._replace(work=work), observers=observers)
            return _solve(rows, Shared(problem, chosen), batch_size, mesh, bool(progress))

        if seconds is None:
            results, x0 = solve(limits.work)
        else:
            results, x0 = deadline.within(seconds, limits.work, solve)
        if callback is not None:
            jax.block_until_ready(results)
    return Study(thawed(results), layout.thaw(x0))


def _solve(
    rows: Rows, shared: Shared, batch_size: Any, mesh: Mesh | None, progress: bool
) -> tuple[Result, PyTree]:
    """Every run's result, and the starts, placed alike."""
    arrays = [leaf for leaf in jax.tree.leaves((rows, shared)) if isinstance(leaf, jax.Array)]
    concrete = [leaf for leaf in arrays if not isinstance(leaf, jax.core.Tracer)]
    device = _device(mesh, concrete)
    on_cpu = _is_cpu(device)
    if batch_size is None:
        batch_size = 1 if on_cpu else memory.fitting_width(rows, shared, mesh, device)
    width = int(batch_size)
    local = all(len(leaf.devices()) == 1 for leaf in concrete)
    if on_cpu and mesh is None and local and not _in_context():
        return threads.solve_in_pieces(rows, shared, width, progress), rows.x0
    return compiled.call(program.solve_all, rows, shared, Static((width, mesh, progress)))


def _in_context() -> bool:
    """Whether `jit`, `disable_jit` or `set_mesh` is in force; none would reach another thread."""
    if jax.config.values["jax_disable_jit"] or not jax.sharding.get_abstract_mesh().empty:
        return True
    return not is_plain_call()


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
