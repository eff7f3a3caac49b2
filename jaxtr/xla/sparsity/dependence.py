"""On which variables each output of a traced program depends. For JAX 0.10 to 0.12.

Sets of indices are carried through the jaxpr with NumPy. By default only the program's form is
read, and the answer holds for any data.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from jaxtr.xla.programs import jaxprs
from jaxtr.xla.sparsity import dependence_by_index, index_sets
from jaxtr.xla.sparsity import dependence_rules as rules
from jaxtr.xla.sparsity.dependence_rules import Operand
from jaxtr.xla.sparsity.index_sets import Sets, spread, union, widened

_CALLS = {"checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2"}
_LONGEST_MEMORY = 4  # Steps of a scan over which a carry may hand a value on and count as local.
# An array with more entries than this for each variable or output, such as all pairs, is
# not followed.
_ENTRIES_PER_VARIABLE = 128


def of_outputs(
    function: Callable[[Any, Any], Any],
    constants: Any,
    variables: Any,
    read: dict[int, Any] | None = None,
) -> Sets | None:
    """A set for each entry of `function(constants, variables)`, or None if nothing can be told.

    Entries and variables are both numbered leaf by leaf, in row-major order. If `read` is given,
    indices may come from the constants that are concrete, and it gets a copy of each leaf so used.
    """
    try:
        jaxpr = jax.make_jaxpr(function)(constants, variables)
    except (NotImplementedError, TypeError, ValueError):  # Such as the gradient of a callback.
        return None
    atoms = (atom for each in jaxprs.equations(jaxpr) for atom in (*each.invars, *each.outvars))
    if not all(isinstance(length, int) for atom in atoms for length in _shape(atom)):
        return None

    def constant(position: int, leaf: Any) -> Operand:
        if read is None or isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct):
            return Operand(np.shape(leaf))
        if not isinstance(dtype := jaxpr.in_avals[position].dtype, np.dtype):  # A random key.
            return Operand(np.shape(leaf))
        return Operand(
            np.shape(leaf), None, lambda: read.setdefault(position, np.array(leaf)).astype(dtype)
        )

    operands, n = [*itertools.starmap(constant, enumerate(jax.tree.leaves(constants)))], 0
    for leaf in jax.tree.leaves(variables):
        indices = np.arange(n, n + leaf.size, dtype=np.int32).reshape(*leaf.shape, 1)
        operands.append(Operand(leaf.shape, indices if leaf.size else None))
        n += leaf.size
    count = sum(math.prod(_shape(atom)) for atom in jaxpr.jaxpr.outvars)
    outputs = _follow(jaxpr, operands, _ENTRIES_PER_VARIABLE * max(n, count))
    width = max((each.sets.shape[-1] for each in outputs if each.sets is not None), default=1)
    if count * width > index_sets.MOST_ENTRIES:
        return None
    return np.concatenate(
        [widened(sets, shape, width).reshape(-1, width) for shape, sets, _ in outputs]
    )


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _follow(jaxpr: Any, operands: list[Operand], largest: int) -> list[Operand]:
    jaxpr, constants = getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())
    known = dict(zip(jaxpr.invars, operands, strict=True))
    for atom, value in zip(jaxpr.constvars, constants, strict=False):
        if not isinstance(value, jax.core.Tracer | None):
            known[atom] = Operand(_shape(atom), None, functools.partial(jnp.asarray, value))
    last_use = {id(atom): each for each in jaxpr.eqns for atom in each.invars}
    last_use |= {id(atom): None for atom in jaxpr.outvars}

    def read(atom: Any) -> Operand:
        aval: Any = atom.aval
        if isinstance(atom, Literal):
            return Operand(_shape(atom), None, lambda: np.asarray(atom.val, aval.dtype))
        return known.get(atom) or Operand(_shape(atom))

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [*map(read, equation.invars)], largest)
        known.update(zip(equation.outvars, outputs, strict=True))
        for atom in equation.invars:
            if last_use[id(atom)] is equation and not isinstance(atom, Literal):
                known.pop(atom, None)
    return [*map(read, jaxpr.outvars)]


def _apply(equation: Any, operands: list[Operand], largest: int) -> list[Operand]:
    (name, params), shapes = jaxprs.operation(equation), rules.shapes_of(equation)
    varies = any(each.sets is not None for each in operands)
    if not varies and all(each.value for each in operands) and not equation.effects:
        return [*map(Operand, shapes, itertools.repeat(None), _later(equation, operands))]
    # Integers and booleans have no derivative.
    smooth = [
        math.prod(shape) > 0 and jnp.issubdtype(getattr(out.aval, "dtype", bool), jnp.inexact)
        for out, shape in zip(equation.outvars, shapes, strict=True)
    ]
    try:
        if name in _CALLS:
            return _follow(params.get("jaxpr") or params["call_jaxpr"], operands, largest)
        if not varies or not any(smooth):
            return [*map(Operand, shapes)]
        found = _by_rule(equation, operands, largest)
    # Another version of JAX may change a primitive. That must cost the band, and not the solve.
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError):
        found = rules.unknown(equation, operands)
    kept = (sets if is_smooth else None for sets, is_smooth in zip(found, smooth, strict=True))
    return [*map(Operand, shapes, kept)]


def _by_rule(equation: Any, operands: list[Operand], largest: int) -> list[Any]:
    if equation.primitive.name in _CONTROL_FLOW:
        return _CONTROL_FLOW[equation.primitive.name](equation, operands, largest)
    size = max(map(math.prod, rules.shapes_of(equation)))
    width = max(each.sets.shape[-1] for each in operands if each.sets is not None)
    if size > largest or size * width > index_sets.MOST_ENTRIES:
        return rules.unknown(equation, operands)
    rule = dependence_by_index.rule_for(equation) or rules.rule_for(equation)
    return rule(equation, operands)


def _later(equation: Any, operands: list[Operand]) -> list[Callable[[], Any]]:
    """Each output's value, computed only if it is needed as an index."""

    @functools.cache
    def values() -> Any:
        primitive, inputs = equation.primitive, [each.value() for each in operands if each.value]
        if "call_jaxpr" in equation.params:
            return jaxpr_as_fun(equation.params["call_jaxpr"])(*inputs)
        outputs = primitive.bind(*inputs, **equation.params)
        return outputs if primitive.multiple_results else [outputs]

    return [functools.partial(lambda i: values()[i], i) for i in range(len(equation.outvars))]


def _cond(equation: Any, operands: list[Operand], largest: int) -> list[Any]:
    branches = [_follow(branch, operands[1:], largest) for branch in equation.params["branches"]]
    outputs = zip(*branches, strict=True)
    return [union((each.sets for each in same), same[0].shape) for same in outputs]


def _linear_solve(equation: Any, operands: list[Operand], largest: int) -> list[Any]:
    counts, solve = equation.params["const_lengths"], equation.params["jaxprs"].solve
    first = counts.matvec + counts.vecmat
    operands = operands[first : first + counts.solve] + operands[sum(counts) :]
    return [each.sets for each in _follow(solve, operands, largest)]


def _scan(equation: Any, operands: list[Operand], largest: int) -> list[Any]:
    """Follow all steps at once, handing each one's carry to the next until nothing changes."""
    params, length = equation.params, equation.params["length"]
    fixed, carried = _scan_counts(params)
    starts, order = operands[fixed : fixed + carried], -1 if params["reverse"] else 1
    avals = [atom.aval for atom in equation.invars]
    avals[fixed : fixed + carried] = (
        jax.ShapeDtypeStruct((length, *aval.shape), aval.dtype)
        for aval in avals[fixed : fixed + carried]
    )
    axes = (None,) * fixed + (0,) * (len(operands) - fixed)
    body = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(params["jaxpr"]), axes))(*avals)

    def handed_on(start: Operand, ends: Sets | None, is_local: bool) -> Operand:
        shape, both = (length, *start.shape), [s for s in (start.sets, ends) if s is not None]
        if not both:
            return Operand(shape)
        if not is_local or math.prod(shape) > largest:
            ever = None if ends is None else index_sets.merged(ends, [0])[0]
            return Operand(shape, spread(_kept_apart(start, ever, both), shape))
        width = max(sets.shape[-1] for sets in both)
        first, later = widened(start.sets, start.shape, width), widened(ends, shape, width)
        return Operand(shape, np.concatenate([first[None], later[::order][:-1]])[::order])

    carries, local = [handed_on(start, None, True) for start in starts], [True] * carried
    for turn in range(2 * _LONGEST_MEMORY):
        outputs = _follow(
            body, [*operands[:fixed], *carries, *operands[fixed + carried :]], largest
        )
        new = [*map(handed_on, starts, (each.sets for each in outputs), local)]
        same = [np.array_equal(a.sets, b.sets) for a, b in zip(carries, new, strict=True)]  # type: ignore[arg-type]
        if all(same):
            break
        if turn == _LONGEST_MEMORY:
            local = same
        carries = new
    ends = [None if sets is None else sets[::order][-1] for _, sets, _ in outputs[:carried]]
    return ends + [each.sets for each in outputs[carried:]]


def _while(equation: Any, operands: list[Operand], largest: int) -> list[Any]:
    """Hand the carry round until nothing changes."""
    params, first = equation.params, equation.params["cond_nconsts"]
    fixed = operands[first : first + params["body_nconsts"]]
    carries = [Operand(shape, sets) for shape, sets, _ in operands[first + len(fixed) :]]
    for _ in range(2 * _LONGEST_MEMORY):
        outputs = _follow(params["body_jaxpr"], [*fixed, *carries], largest)
        new = [union([a.sets, b.sets], a.shape) for a, b in zip(carries, outputs, strict=True)]
        if all(np.array_equal(a.sets, b) for a, b in zip(carries, new, strict=True)):  # type: ignore[arg-type]
            return new
        carries = [Operand(a.shape, b) for a, b in zip(carries, new, strict=True)]
    return rules.unknown(equation, operands)


def _kept_apart(start: Operand, ever: Sets | None, all_steps: list[Sets]) -> Sets:
    """One set for all steps of each entry of a carry, if small, as for curves under vmap."""
    sets = union([start.sets, ever], start.shape)
    is_small = sets is not None and sets.shape[-1] <= index_sets.MOST_GLOBALS and sets.min() >= 0
    return sets if is_small else index_sets.summary(all_steps)  # type: ignore[return-value]


def _scan_counts(params: Any) -> tuple[int, int]:
    """The numbers of constants and of carries."""
    if "num_carry" in params:  # Before JAX 0.12.
        return params["num_consts"], params["num_carry"]
    constants, carries, _ = params["ft_in"].unpack()
    return len(constants), len(carries)


_CONTROL_FLOW = {
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "scan": _scan,
    "while": _while,
}
