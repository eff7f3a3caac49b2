"""The compiled program of a plain call: a slice of work on a piece of the rows.

It takes any piece up to a fixed capacity, so one compilation serves any number of starts.
"""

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


class Piece:
    """Rows that one worker solves, slice by slice. A mesh's devices take turns at them."""

    def __init__(self, solver: "Solver", indices: np.ndarray, stored: Rows) -> None:
        self.solver, self.indices = solver, indices
        turn, device = np.divmod(np.arange(len(indices)), solver.devices)
        self._slots = device * solver.room + turn if solver.devices > 1 else slice(len(indices))

        def padded(leaf: np.ndarray) -> np.ndarray:
            piece = np.zeros((solver.devices * solver.room, *leaf.shape[1:]), leaf.dtype)
            piece[self._slots] = leaf[as_slice(indices)]
            return piece

        self._rows = from_host(jax.tree.map(padded, stored), solver.row)
        self._counts = np.bincount(device, minlength=solver.devices).astype(np.int32)
        self._is_new = np.array(True)

    def advance(self, allowance: Allowance, cursor: Any) -> tuple[Result, int, Any]:
        """The results on the host, the work done, and the cursor for this piece or the next."""
        operands = self._rows, self._counts, self._is_new, Allowance(*map(np.int32, allowance))
        (results, work, has_callbacks), cursor = self.solver.run(*operands, donated=(cursor,))
        self.solver.notes[calls_host] = has_callbacks.content
        self._is_new, work = np.array(False), int(np.asarray(work).max())
        return jax.tree.map(lambda leaf: to_host(leaf)[self._slots], results), work, cursor


class Solver:
    """The program, and the shapes of what it takes and returns. `only` is as in `rounds`."""

    def __init__(self, shared: Shared, rows: Rows, options: Options, only: int | None) -> None:
        self.row, (width, mesh, home) = outline(rows), options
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
        self.run = compiled.prepared(_solve_piece, shared, static)

    @property
    def calls_host(self) -> bool | None:
        """None until the program has run."""
        return self.notes.get(calls_host)

    def new_cursor(self) -> Any:
        """What a worker hands from each slice to the next, placed as the program returns it."""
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
