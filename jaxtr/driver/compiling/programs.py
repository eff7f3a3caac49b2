"""The user's functions as data.

A function is traced at each call of an entry point, since it may be a new lambda, or read something
that has changed. Its arrays and floats become operands, and the rest is the key of compiled code.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Var, jaxpr_as_fun

from jaxtr.algebra import layout
from jaxtr.core.part import part, static
from jaxtr.driver.compiling import compiled
from jaxtr.xla.programs import lifting
from jaxtr.xla.programs.signatures import Signature


class Program:
    """A jaxpr, equal to any other that computes the same and has the same derivatives."""

    def __init__(self, jaxpr: Any, output: Any, variables: int) -> None:
        self.jaxpr, self.output = jaxpr, output
        self._signatures = [Signature(jaxpr)]
        self.is_reusable = True
        if self._signatures[0].hides_rules and variables:
            derivative = _derivative(jaxpr, variables)
            self.is_reusable = derivative is not None
            self._signatures += [Signature(derivative)] if self.is_reusable else []
        self.is_reusable &= not any(each.holds_tracers for each in self._signatures)
        self._output_key = compiled.Structure(output).key

    def __hash__(self) -> int:
        return hash(self._signatures[0])

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Program) and self.is_reusable and other.is_reusable):
            return self is other
        return self._signatures == other._signatures and self._output_key == other._output_key

    @property
    def fingerprint(self) -> np.uint32:
        """The same in every process, and for every value of the operands."""
        return np.uint32(
            sum(int.from_bytes(s.digest[:4], "little") for s in self._signatures) % 2**32
        )


@part
class Captured:
    """A traced function that can cross `jit`, with the values that were built into it."""

    values: list[Any]
    transient: compiled.Transient | None
    program: Program = static()
    constants: int = static()  # How many of the values are arrays that the function closes over.

    def __call__(self, *operands: Any) -> Any:
        outputs = jaxpr_as_fun(self.program.jaxpr)(*self.values, *jax.tree.leaves(operands))
        return jax.tree.unflatten(jax.tree.structure(self.program.output), outputs)

    def around(self, *operands: Any) -> "Captured":
        """It serves any operands of the types that it was traced for."""
        return self

    def operands_read(self, data: Any) -> tuple[list[Any], list[Any]]:
        """Its arrays and those of its first operand, in order of use; and its other values."""
        jaxpr, count = self.program.jaxpr.jaxpr, len(self.values)
        arrays = dict(zip(jaxpr.invars, self.values[: self.constants], strict=False))
        arrays |= zip(jaxpr.invars[count:], jax.tree.leaves(data), strict=False)
        atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
        used = dict.fromkeys(atom for atom in atoms if type(atom) is Var and atom in arrays)
        return [arrays[variable] for variable in used], self.values[self.constants :]

    def unfolded(self) -> "Captured":
        """With its floats hidden from XLA, which would round otherwise under the user's `jit`."""
        lifted = list(enumerate(self.values))[self.constants :]
        hidden = {index: value for index, value in lifted if jnp.ndim(value) == 0}
        hidden = lax.optimization_barrier(hidden) if hidden else {}
        values = [hidden.get(index, value) for index, value in enumerate(self.values)]
        return dataclasses.replace(self, values=values)


def capture(function: Callable[..., Any], *operands: Any, differentiated: bool = False) -> Captured:
    """Trace a function for operands of these types; if `differentiated`, by its last operand."""
    with compiled.on_mesh_of(operands):
        closed, output = jax.make_jaxpr(function, return_shape=True)(*operands)
        jaxpr, values = lifting.lift(closed)
        program = Program(jaxpr, output, len(jax.tree.leaves(operands[-1])) * differentiated)
    transient = None if program.is_reusable else compiled.Transient()
    return Captured(values, transient, program, len(closed.consts))


def _derivative(jaxpr: Any, variables: int) -> Any:
    """The jaxpr of a derivative by the last operands, in whichever mode there is one."""

    def split(operands: Any) -> tuple[Callable[..., Any], dict[int, Any]]:
        def function(moving: dict[int, Any]) -> Any:
            given = (moving.get(index, operand) for index, operand in enumerate(operands))
            return layout.variables(jaxpr_as_fun(jaxpr)(*given))

        last = list(enumerate(operands))[-variables:]
        return function, {index: leaf for index, leaf in last if layout.is_variable(leaf)}

    def reverse(*operands: Any) -> Any:
        output, pull = jax.vjp(*split(operands))
        return pull(output)

    def forward(*operands: Any) -> Any:
        function, moving = split(operands)
        return jax.jvp(function, (moving,), (moving,))

    for mode in (reverse, forward):
        # If the solver needs a derivative that fails here, it raises the same error itself.
        with contextlib.suppress(Exception):
            return jax.make_jaxpr(mode)(*jaxpr.in_avals)
    return None
