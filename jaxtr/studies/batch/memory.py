"""How many runs fit in an accelerator's memory at once.

The objective's own arrays usually dwarf the solver's, and only the compiler knows which of them it
keeps. So a narrow batch is compiled, never run, and its plan of memory is scaled up.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from jaxtr.algebra.layout import Static
from jaxtr.driver.compiling import compiled
from jaxtr.studies.batch import program
from jaxtr.studies.batch.problem import Shared
from jaxtr.studies.batch.rows import Rows, bytes_of, length, shapes_of

_MOST_LANES = 4096  # About as many as a large GPU has cores.
_LANES_IF_UNKNOWN = 16  # Few, since running out of memory is worse than running slowly.
# The narrowest batch that uses `vmap`. A wide one could exhaust the device while it is compiled.
_SAMPLE_LANES = 2
# The rest is for the user's other arrays, and for a wide batch being laid out differently.
_USABLE_SHARE = 0.5
_LIMIT_IF_UNKNOWN = 4 * 2**30  # Bytes, as on a small GPU.


class _Needs(NamedTuple):
    """In bytes."""

    per_lane: int
    per_result: int


def fitting_width(rows: Rows, shared: Shared, mesh: Mesh | None, device: Any) -> int:
    """The most lanes that fit. It is a power of two, so that like devices and calls agree on it."""
    devices = 1 if mesh is None else mesh.size
    runs = -(-length(rows) // devices)
    if runs == 1:
        return 1
    sample = shapes_of(rows, _SAMPLE_LANES * devices), shapes_of(shared)
    known = compiled.notes(*sample, Static((mesh, device)))
    if _Needs not in known:
        known[_Needs] = _measured(*sample, mesh, device)
    if (needs := known[_Needs]) is None:
        return _LANES_IF_UNKNOWN
    # The results are held twice: as the loop fills them in, and as they are returned.
    fixed = bytes_of(rows) // devices + bytes_of(shared) + 2 * runs * needs.per_result
    lanes = int(_USABLE_SHARE * (limit_of(device) - fixed)) // max(needs.per_lane, 1)
    return min(2 ** (max(lanes, 1).bit_length() - 1), _MOST_LANES)


def limit_of(device: Any) -> int:
    """The bytes that JAX may use there. What is free would vary, and the rounding with it."""
    return (device.memory_stats() or {}).get("bytes_limit") or _LIMIT_IF_UNKNOWN


def _measured(rows: Rows, shared: Shared, mesh: Mesh | None, device: Any) -> _Needs | None:
    solve = functools.partial(program.solve_all, options=Static((_SAMPLE_LANES, mesh, False)))
    try:
        with jax.default_device(device) if mesh is None else contextlib.nullcontext():
            lowered = jax.jit(solve).lower(rows, shared)
            plan = lowered.compile().memory_analysis()
    except Exception:
        # It may need an enclosing transformation. Any other fault recurs in the real call.
        return None
    if plan is None:
        return None
    per_result = bytes_of(lowered.out_info) // length(rows)
    return _Needs(plan.temp_size_in_bytes // _SAMPLE_LANES, per_result)
