"""The compiled program of a plain call: a slice of work on a piece of the rows.

It takes any piece up to a fixed capacity, so one compilation serves any number of starts.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtr.algebra.layout import Static
from jaxtr.core.result import Result
from jaxtr.driver.compiling import compiled
from jaxtr.driver.running.slices import Allowance
from jaxtr.studies.batch import program, schedules
from jaxtr.studies.batch.alarm import calls_host
from jaxtr.studies.batch.problem import Shared, first_row
from jaxtr.studies.batch.rows import (
    Rows,
    as_slice,
    bytes_of,
    from_host,
    host_zeros,
    outline,
    shapes_of,
    to_host,
)

ROWS_PER_LANE = 16  # Lanes idle while a piece drains, so it should refill them many times.
_MOST_ROWS = 4096
_PIECE_BYTES = 2**20


class Options(NamedTuple):
    width: int
    mesh: Mesh | None
    home: Any  # The one device to which the inputs are committed, if they are.
    on_one_cpu: bool  # And with no context that keeps runs from overlapping.


class Piece:
    """Rows that one worker solves, slice by slice. A mesh's devices take turns at them."""

    def __init__(self, solver: "Solver", indices: np.ndarray, stored: Rows) -> None:
        self.solver, self.indices = solver, indices
        turn, device = np.divmod(np.arange(len(indices)), solver.devices)
        self._slots = device * solver.room + turn if solver.devices > 1 else slice(len(indices))

        padded = host_zeros(solver.row, solver.devices * solver.room)
        for leaf, source in zip(*map(jax.tree.leaves, (padded, stored)), strict=True):
            leaf[self._slots] = source[as_slice(indices)]
        self._rows = from_host(padded, solver.row)
        self._counts = np.bincount(device, minlength=solver.devices).astype(np.int32)
        self._is_new, self._cursor = np.array(True), solver.cursor()

    def advance(self, allowance: Allowance) -> tuple[Result, int]:
        """The results on the host, and the work done."""
        operands = self._rows, self._counts, self._is_new, Allowance(*map(np.int32, allowance))
        output, self._cursor = self.solver.run(*operands, donated=(self._cursor,))
        (results, work, has_callbacks), self._is_new = output, np.array(False)
        self.solver.notes[calls_host] = has_callbacks.content
        return jax.tree.map(lambda a: to_host(a)[self._slots], results), int(to_host(work).max())

    def release(self) -> None:
        self.solver.spare_cursors.append(self._cursor)


class Solver:
    """The program, and the shapes of what it takes and returns. `only` is as in `rounds`."""

    def __init__(self, shared: Shared, rows: Rows, options: Options, only: int | None) -> None:
        self.row, (width, mesh, home, on_one_cpu) = outline(rows), options
        static = Static((width, mesh, only))
        self.devices = 1 if mesh is None else mesh.size
        self.home = home if mesh is None else NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        self.notes = compiled.notes(shared, self.row, static, Static(jax.enable_x64.value))
        if _outline not in self.notes:
            given = shared if mesh is None else shapes_of(shared)
            with program.tracing_for(mesh):
                self.notes[_outline] = compiled.shapes(_outline, given, self.row, static)
        self._lanes, self.result = self.notes[_outline]
        self.has_stages = self._lanes.carry[0].stage is not None
        # A history or an auxiliary output can make a result far larger than its start.
        size = max(bytes_of(self.row), bytes_of(self.result))
        least = 1 if width == 1 else ROWS_PER_LANE * width
        self.room = max(least, min(_MOST_ROWS, _PIECE_BYTES // size))
        # A new cursor takes longer to reach the device than a small study does to be solved.
        is_small = on_one_cpu and bytes_of(self._lanes) < _PIECE_BYTES
        self.spare_cursors: list[Any] = self.notes.setdefault((Piece, home), []) if is_small else []
        self.run = compiled.prepared(_solve_piece, shared, static)

    @property
    def calls_host(self) -> bool | None:
        """None until the program has run."""
        return self.notes.get(calls_host)

    def cursor(self) -> Any:
        """What a worker hands from each slice to the next, placed as the program returns it."""
        with contextlib.suppress(IndexError):
            return self.spare_cursors.pop()
        shapes = jax.tree.leaves(self._lanes), jax.ShapeDtypeStruct((), np.int32)
        cursor = from_host(host_zeros(shapes, self.devices), shapes)
        return cursor if self.home is None else jax.device_put(cursor, self.home)


def _outline(shared: Shared, row: Rows, options: Static) -> tuple[schedules.Lanes, Result]:
    width, _, only = options.content
    run = shared.begin(row)
    result = shared.finished(row, run.result(*run.first_carry()))
    return schedules.first_lanes(shared, row, width, only), result


def _solve_piece(
    shared: Shared,
    options: Static,
    rows: Rows,
    counts: Array,
    is_new: Array,
    allowance: Allowance,
    cursor: Any,
) -> Any:
    width, mesh, only = options.content
    on_device = functools.partial(_on_device, width, only)
    common, own = (shared, is_new, allowance), (rows, counts, cursor)
    if mesh is None:
        return on_device(common, own)
    spread = PartitionSpec(mesh.axis_names)
    return program.on_each_device(on_device, mesh, common, own, spread, spread)


def _on_device(width: int, only: int | None, common: Any, own: Any) -> Any:
    (shared, is_new, allowance), (rows, counts, cursor) = common, own
    first = schedules.first_lanes(shared, first_row(rows), width, only)
    leaves, finished = first_row(cursor)
    lanes = jax.tree.unflatten(jax.tree.structure(first), leaves)
    lanes = lanes._replace(row=jnp.where(is_new, first.row, lanes.row), fresh=is_new | lanes.fresh)
    start = lanes, jnp.where(is_new, 0, finished)
    at, jaxpr = schedules.advance(shared, rows, counts[0], only, *start, allowance)
    results = jax.vmap(shared.finished)(rows, at.results)
    cursor = jax.tree.map(lambda leaf: leaf[None], (jax.tree.leaves(at.lanes), at.finished))
    return (results, at.work[None], Static(calls_host(jaxpr))), cursor
