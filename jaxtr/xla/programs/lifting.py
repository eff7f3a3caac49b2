"""Turning the arrays and floats that are built into a jaxpr into operands. For JAX 0.10 to 0.12.

Programs that differ only in those then share their compiled code.
"""

import math
import os
import sysconfig
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from jaxtr.xla.programs.jaxprs import operation

# Each is an operand of every loop around it. Only unrolled code has more, and keeps the rest.
_MOST_LITERALS = 200
# The constants of library code never vary, and JAX derives and lowers each such function just once.
_LIBRARIES = (os.path.dirname(jax.__file__) + os.sep, sysconfig.get_path("purelib"))
_NEEDS_CONSTANTS = ("reduce", "reduce_window")


class Lifted(NamedTuple):
    jaxpr: Any  # Takes the values, and then the original operands.
    values: list[Any]  # The jaxpr's own constants come first.


def lift(closed: Any) -> Lifted:
    """The program with its constants, and its floats down to the user's loops, as operands."""
    lifter = _Lifter()
    try:
        body = lifter.body(closed)
        places = list(body.variables)
        return Lifted(lifter.closed(body, places), [lifter.values[place] for place in places])
    except (AttributeError, ImportError, LookupError, TypeError, ValueError):
        # Rebuilding a jaxpr leans on JAX's internals. If they change, a new float compiles again.
        return _with_arrays_lifted(closed)


def _with_arrays_lifted(closed: Any) -> Lifted:
    def call(constants: list[Any], *operands: Any) -> Any:
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(*operands)

    return Lifted(jax.make_jaxpr(call)(closed.consts, *closed.in_avals), list(closed.consts))


class _Body(NamedTuple):
    original: Any
    variables: dict[int, Any]  # For the place of each value that it reads.
    equations: list[Any]
    outputs: list[Any]


class _Lifter:
    def __init__(self) -> None:
        self.values: list[Any] = []
        self._types: list[Any] = []
        self._literals = 0
        self._bodies: dict[int, _Body] = {}
        self._closed: dict[Any, Any] = {}

    def body(self, closed: Any) -> _Body:
        if id(closed) not in self._bodies:
            jaxpr = getattr(closed, "jaxpr", closed)
            constants = zip(getattr(closed, "consts", ()), jaxpr.constvars, strict=True)
            variables = {self._place(value, var.aval): var for value, var in constants}
            equations = [self._equation(each, variables) for each in jaxpr.eqns]
            outputs = [self._atom(atom, variables) for atom in jaxpr.outvars]
            self._bodies[id(closed)] = _Body(closed, variables, equations, outputs)
        return self._bodies[id(closed)]

    def closed(self, body: _Body, places: list[int]) -> Any:
        """The body as a jaxpr whose first operands are the values at these places."""
        if not places:
            return body.original
        if (key := (id(body), *places)) not in self._closed:
            old = getattr(body.original, "jaxpr", body.original)
            first = [body.variables.get(place) or Var(self._types[place]) for place in places]
            names = old.debug_info.with_unknown_names()
            operands = [*first, *old.invars]
            new = Jaxpr([], operands, body.outputs, body.equations, old.effects, names, old.is_high)
            self._closed[key] = new if isinstance(body.original, Jaxpr) else ClosedJaxpr(new, [])
        return self._closed[key]

    def _place(self, value: Any, aval: Any) -> int:
        self.values.append(value)
        self._types.append(aval)
        return len(self.values) - 1

    def _atom(self, atom: Any, variables: dict[int, Any]) -> Any:
        if not _is_finite_float(atom) or self._literals >= _MOST_LITERALS:
            return atom
        self._literals += 1
        return variables.setdefault(self._place(atom.val, atom.aval), Var(atom.aval))

    def _equation(self, equation: Any, variables: dict[int, Any]) -> Any:
        name, params = equation.primitive.name, dict(equation.params)
        if name in _NEEDS_CONSTANTS:
            return equation
        operands = [
            atom if _is_cheap_exponent(name, index, atom) else self._atom(atom, variables)
            for index, atom in enumerate(equation.invars)
        ]

        def widen(position: int, *jaxprs: Any) -> tuple[tuple[Any, ...], int]:
            """The jaxprs with their values as first operands, which are inserted at `position`."""
            bodies = [self.body(jaxpr) for jaxpr in jaxprs]
            places = [*dict.fromkeys(place for body in bodies for place in body.variables)]
            operands[position:position] = [
                variables.setdefault(place, Var(self._types[place])) for place in places
            ]
            return tuple(self.closed(body, places) for body in bodies), len(places)

        if equation.effects:  # They may refer to operands by position.
            pass
        elif name == "cond":
            params["branches"], _ = widen(1, *params["branches"])
        elif name == "while":
            (params["body_jaxpr"],), count = widen(params["cond_nconsts"], params["body_jaxpr"])
            params["body_nconsts"] += count
            (params["cond_jaxpr"],), count = widen(0, params["cond_jaxpr"])
            params["cond_nconsts"] += count
        elif name == "scan" and params.keys() & {"num_consts", "ft_in"} and "linear" not in params:
            (params["jaxpr"],), count = widen(0, params["jaxpr"])
            params |= _scan_with_more_constants(params, count) if count else {}
        elif _is_checkpoint(name, params):
            (params["jaxpr"],), _ = widen(0, params["jaxpr"])
        elif _is_checkpoint(*operation(equation)):  # With JAX_REMAT3.
            called = params["_prim"]
            (body,), _ = widen(0, called.jaxpr)
            params["_prim"] = type(called)(**called.params | {"jaxpr": body})
        elif name == "jit" and _is_ordinary_call(params):
            (params["jaxpr"],), count = widen(0, params["jaxpr"])
            added = {"in_shardings": params["out_shardings"][0], "in_layouts": None}
            for key, entry in (added | {"donated_invars": False}).items():
                params[key] = (entry,) * count + tuple(params[key])
        return equation.replace(invars=operands, params=params)


def _is_finite_float(atom: Any) -> bool:
    aval = atom.aval
    if type(atom) is not Literal or not jax.dtypes.issubdtype(aval.dtype, jax.numpy.inexact):
        return False
    return aval.shape == () and math.isfinite(abs(atom.val))


def _is_cheap_exponent(name: str, index: int, atom: Any) -> bool:
    """XLA turns such a power into products or a root, which are many times faster."""
    is_exponent = name == "pow" and index == 1 and _is_finite_float(atom)
    return is_exponent and complex(atom.val) in (-1, -0.5, 0.5, 1, 2, 3)


def _is_checkpoint(name: str, params: dict[str, Any]) -> bool:
    """Whether this is `jax.checkpoint`, with no option that refers to operands by position."""
    return name == "remat2" and isinstance(params.get("prevent_cse", True), bool)


def _is_ordinary_call(params: dict[str, Any]) -> bool:
    """Whether this is the user's own jitted function, with no shardings asked of its outputs."""
    placements = {type(sharding).__name__ for sharding in params["out_shardings"]}
    source = params["jaxpr"].jaxpr.debug_info.func_filename or ""
    return placements == {"UnspecifiedValue"} and not source.startswith(_LIBRARIES)


def _scan_with_more_constants(params: dict[str, Any], count: int) -> dict[str, Any]:
    if "num_consts" in params:
        return {"num_consts": params["num_consts"] + count}
    # Private, so `lift` is ready for it to fail.
    from jax._src import flattree  # type: ignore[attr-defined, unused-ignore]

    constants, carry, rows = params["ft_in"].unpack()
    return {"ft_in": flattree.pack(((flattree.nones(count), constants), carry, rows))}
