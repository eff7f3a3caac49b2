"""Having XLA compile a small loop as one CPU kernel.

XLA's CPU runtime dispatches each fused operation by itself, which takes several times longer than
the arithmetic of a small problem. It can compile a whole loop into one function instead. jaxlib
0.12 does so unasked for loops like ours; 0.10 does only for the tiniest, or for a call that carries
the attribute below. It then fails on anything that needs its runtime (scatter, sort, LAPACK,
callbacks, collectives, and the library routines for large reductions and matrix products), so the
attribute is set only where every operation is known to be safe, or has a safe stand-in. Under
vmap, the members of a batch of small loops run one after another.

The loop is held, as it was written, by a primitive of its own, and is rewritten only when it is
lowered for a CPU. So transformations such as checkify, and other platforms, see the original.
"""

import contextlib
import functools
import itertools
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxtr.xla.kernel_operations import is_safe, is_small, stand_in_for
from jaxtr.xla.programs import jaxprs

T = TypeVar("T")

_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}

# Its parameters: the loop's jaxpr, and whether it lies inside a kernel already.
_small_loop = Primitive("jaxtr_small_loop")
_small_loop.multiple_results = True


def call(fun: Callable[[T], Any], carry: T) -> Any:
    """`fun(carry)`, as a single kernel where that is safe."""
    if not _is_on_one_cpu():
        return fun(carry)
    function, inputs, shapes, jaxpr = jaxprs.hoist(fun, carry)
    if not all(map(is_small, jaxprs.equations(jaxpr))):
        return function(inputs, carry)
    program = jax.make_jaxpr(function)(inputs, carry)
    operands = (*inputs, *jax.tree.leaves(carry))
    outputs = _small_loop.bind(*operands, jaxpr=program, nested=False)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def below_in_separate_kernels(count: Array, limit: Array) -> Array:
    """`count < limit`, as the test of a loop that XLA should not turn into one kernel unasked.

    It compiles such a kernel on one thread, and separate ones on all. That takes a fifth off a
    first call on two cores, and adds some 15 µs to a pass. No kernel can hold a sort. Loops within
    this one, such as the objective's, still become kernels.
    """
    if _needs_asking() or not _is_on_one_cpu():
        return count < limit
    return lax.sort(jnp.stack([count, limit]))[0] < limit


def _as_written(*operands: Array, jaxpr: Any, **_: Any) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*operands)


def _for_a_cpu(*operands: Array, jaxpr: Any, nested: bool) -> list[Array]:
    can_be_one = (is_safe(each) or stand_in_for(each) for each in jaxprs.equations(jaxpr))
    if nested or not _is_worth_asking() or not all(can_be_one):
        return _as_written(*operands, jaxpr=jaxpr)
    rewritten = jaxprs.replaced(jaxpr, _inside_a_kernel)

    # XLA aborts the process if a kernel has a parameter that nothing reads. So the kernel returns a
    # sample of each that simplification might drop. The inner barrier keeps `jit` from forwarding a
    # scalar past the kernel, and the outer one keeps XLA from moving a constant into it.
    def reading_all(*operands: Array) -> tuple[list[Array], list[Array]]:
        unread = itertools.compress(operands, _may_go_unread(jaxpr))
        samples = [leaf.ravel()[:1] if leaf.ndim else leaf for leaf in unread]
        return _as_written(*operands, jaxpr=rewritten), lax.optimization_barrier(samples)

    output = jax.jit(reading_all)(*lax.optimization_barrier(operands))
    # The attribute goes to the operation that made the value: the call.
    return jax.tree.map(lambda leaf: set_xla_metadata(leaf, **_ONE_KERNEL), output)[0]


def _may_go_unread(program: Any) -> list[bool]:
    """For each operand. A while loop reads its carry, and a sample of that would cost a copy."""
    carried = {
        id(atom)
        for loop in program.jaxpr.eqns
        if loop.primitive is lax.while_p
        for atom in loop.invars[-len(loop.outvars) :]
    }
    return [id(operand) not in carried for operand in program.jaxpr.invars]


def _inside_a_kernel(equation: Any) -> Callable[..., Any] | None:
    if equation.primitive is not _small_loop:
        return stand_in_for(equation)
    inner = jaxprs.replaced(equation.params["jaxpr"], _inside_a_kernel)
    return functools.partial(_small_loop.bind, **equation.params | {"jaxpr": inner, "nested": True})


def _in_turn(
    operands: Sequence[Array], axes: Sequence[int | None], jaxpr: Any, **_: Any
) -> tuple[list[Array], list[int]]:
    """Under vmap, one member after another, so that none waits for the slowest."""
    batched = {
        index: jnp.moveaxis(operands[index], axis, 0)
        for index, axis in enumerate(axes)
        if axis is not None
    }

    def member(own: dict[int, Array]) -> list[Array]:
        return _as_written(*(own.get(*shared) for shared in enumerate(operands)), jaxpr=jaxpr)

    outputs = call(lambda _: lax.map(member, batched), None)
    return outputs, [0] * len(outputs)


def _with_tangents(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(lambda *operands: _as_written(*operands, **params), tuple(primals), tangents)


def _let_checkify_inside() -> None:
    """checkify skips a primitive that has no rule, and has no public way to give it one."""
    from jax._src.checkify import error_checks

    # The rule for `jit` serves, whatever arguments this version of JAX passes to it.
    def as_a_jit(*arguments: Any, jaxpr: Any, **_: Any) -> Any:
        (jit,) = jax.make_jaxpr(jax.jit(jaxpr_as_fun(jaxpr)))(*jaxpr.in_avals).eqns
        return error_checks[jit.primitive](*arguments, **jit.params)

    error_checks[_small_loop] = as_a_jit


def _is_on_one_cpu() -> bool:
    alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    return alone and not jax.config.values["jax_disable_jit"]


def _is_worth_asking() -> bool:
    other_libraries = re.search("ynn|xnn|onednn", os.environ.get("XLA_FLAGS", ""))
    return _needs_asking() and not other_libraries


def _needs_asking() -> bool:
    return jaxlib.__version__.startswith("0.10.")


_small_loop.def_impl(_as_written)
_small_loop.def_abstract_eval(lambda *operands, jaxpr, **_: jaxpr.out_avals)
mlir.register_lowering(_small_loop, mlir.lower_fun(_as_written))
mlir.register_lowering(_small_loop, mlir.lower_fun(_for_a_cpu), platform="cpu")
batching.primitive_batchers[_small_loop] = _in_turn
ad.primitive_jvps[_small_loop] = _with_tangents
with contextlib.suppress(ImportError):  # A later JAX that moves the rules must still solve.
    _let_checkify_inside()
