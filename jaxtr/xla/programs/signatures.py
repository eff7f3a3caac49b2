"""What a traced program computes, as a key. For JAX 0.10 to 0.12.

Programs that differ never have equal signatures. What is not understood is compared as JAX compares
it or by identity, which at worst costs a compilation.
"""

import enum
import functools
import hashlib
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxtr.xla.programs import jaxprs
from jaxtr.xla.programs.callbacks import Behaviour

_ORDER = 2  # The solver takes up to second derivatives, so rules within rules count too.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
_PLAIN = (type(None), bool, int, float, complex, str, bytes)

# JAX hands out the same jaxpr for each call of a jitted function, such as most of `jax.numpy`.
_of_jitted: weakref.WeakKeyDictionary[Any, dict[int, "Signature"]] = weakref.WeakKeyDictionary()


class Signature:
    """A jaxpr's operations, wiring, parameters, constants, types and custom derivative rules.

    Attributes:
        digest: Of the operations and numbers alone. It is the same in every process.
        hides_rules: It has a derivative rule that shows only once it is differentiated. Then the
            signature of its derivative must be compared too.
        holds_tracers: It may refer to a value of some enclosing trace, and must not be kept.
    """

    def __init__(self, jaxpr: Any, order: int = _ORDER) -> None:
        self.hides_rules = self.holds_tracers = False
        self._order = order
        self._words: list[Any] = []
        self._objects: list[Any] = []
        try:
            self._read_jaxpr(jaxpr)
        except (AttributeError, LookupError):  # JAX has changed, so this equals no other.
            self._words, self._objects, self.holds_tracers = [str(jaxpr)], [object()], True
        self.digest = hashlib.sha256(repr(self._words).encode()).digest()
        del self._words

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Signature):
            return False
        return self.digest == other.digest and self._objects == other._objects

    def _read_jaxpr(self, closed: Any) -> None:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> None:
            self._words.append(len(variables))
            for variable in variables:
                numbers[variable] = len(self._objects)
                self._objects.append(variable.aval)

        def use(atoms: Any) -> None:
            self._words.append([numbers[a] if type(a) is not Literal else None for a in atoms])
            for atom in atoms:
                if type(atom) is Literal:
                    self._objects.append(atom.aval)
                    self._read_array(atom.val)

        define(jaxpr.constvars)
        define(jaxpr.invars)
        for constant in getattr(closed, "consts", ()):
            self._read_array(constant)
        for equation in jaxpr.eqns:
            name, params = jaxprs.operation(equation)
            self._words.append(name)
            self._objects += (equation.primitive, equation.ctx)
            use(equation.invars)
            define(equation.outvars)
            for key, parameter in params.items():
                self._words.append(key)
                if name == "jit" and key == "jaxpr":
                    self._include(_of_jitted_function(parameter, self._order))
                elif key not in _RULES.get(name, ()):
                    self._read(parameter)
            if name == "custom_jvp_call" and self._order:
                self._read_jvp_rule(equation)
            self.hides_rules |= name == "custom_vjp_call"
        use(jaxpr.outvars)

    def _read(self, parameter: Any) -> None:
        if type(parameter) in _PLAIN:
            self._words.append(parameter)
        elif isinstance(parameter, np.dtype | enum.Enum):
            self._words.append(str(parameter))
            self._objects.append(parameter)
        elif isinstance(parameter, Jaxpr | ClosedJaxpr):
            self._include(Signature(parameter, self._order))
        elif isinstance(parameter, tuple | list):
            self._words.append((type(parameter).__name__, len(parameter)))
            for item in parameter:
                self._read(item)
        elif isinstance(parameter, np.ndarray | np.generic | jax.Array | int | float | complex):
            self._read_array(parameter)
        else:
            self._words.append(type(parameter).__name__)
            self._objects.append(Behaviour(parameter) if callable(parameter) else _key(parameter))

    def _read_array(self, array: Any) -> None:
        if isinstance(array, jax.core.Tracer):
            self.holds_tracers = True
        elif isinstance(array, jax.Array) and not array.is_fully_addressable:
            self._objects.append(_Identity(array))
        else:
            if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
                array = jax.random.key_data(array)
            host = np.asarray(array)
            if host.dtype == object:  # A mutable reference, for one.
                self._objects.append(_Identity(array))
                return
            data = host.tobytes() if host.ndim == 0 else hashlib.sha256(host.tobytes()).digest()
            self._words.append((host.dtype.name, host.shape, data))

    def _read_jvp_rule(self, equation: Any) -> None:
        operands = equation.invars[equation.params.get("num_consts", 0) :]
        fixed = [atom.aval.to_tangent_aval().dtype == jax.dtypes.float0 for atom in operands]
        if equation.primitive.name == "custom_jvp_call":
            trace_rule = equation.params["jvp_jaxpr_fun"].call_wrapped
        else:
            trace_rule = functools.partial(_traced_jvp, equation)
        try:
            jaxpr, constants, zeros = trace_rule(*fixed)
        except Exception:  # A rule may refuse to have all of its operands perturbed.
            self.hides_rules = True
            return
        self._words.append(list(zeros))
        self._include(Signature(ClosedJaxpr(jaxpr, constants), self._order - 1))

    def _include(self, inner: "Signature") -> None:
        self._words.append(inner.digest)
        self._objects.append(inner)
        self.hides_rules |= inner.hides_rules
        self.holds_tracers |= inner.holds_tracers


def _traced_jvp(equation: Any, *fixed: bool) -> tuple[Any, Any, Any]:
    """What a classic `custom_jvp_call` offers ready-made: its rule's jaxpr, constants and zeros."""

    def derivative(operands: list[Any], tangents: dict[int, Any]) -> Any:
        def call(moving: dict[int, Any]) -> Any:
            given = (moving.get(index, operand) for index, operand in enumerate(operands))
            return equation.primitive.bind(*given, **equation.params)

        return jax.jvp(call, ({index: operands[index] for index in tangents},), (tangents,))

    avals = [atom.aval for atom in equation.invars]
    tangents = {index: aval for index, aval in enumerate(avals) if not fixed[index]}
    closed = jax.make_jaxpr(derivative)(avals, tangents)
    return closed.jaxpr, closed.consts, ()


def _of_jitted_function(jaxpr: Any, order: int) -> Signature:
    known = _of_jitted.setdefault(jaxpr, {})
    if order not in known:
        known[order] = Signature(jaxpr, order)
    return known[order]


class _Identity:
    def __init__(self, content: Any) -> None:
        self.content = content

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.content is other.content


def _key(parameter: Any) -> Any:
    try:
        hash(parameter)
    except TypeError:
        return object()  # It may have been edited since, so it equals nothing.
    return parameter
