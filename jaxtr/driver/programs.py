"""Recognising an objective by what it computes.

Users of optax and SciPy expect their function to be read afresh at every call: it may be a new
lambda each time, or read a batch that has changed in place. So the adapters always trace it, and
reuse compiled code when the trace is the same.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxtr.algebra.layout import PyTree
from jaxtr.core.objective import Objective
from jaxtr.xla import jaxprs

_MOST_PROGRAMS = 16


class Program:
    """The operations of a traced objective, and the constants that are built into them."""

    def __init__(self, objective: Objective, x: PyTree) -> None:
        # With the gradient, since two functions may differ in a custom derivative alone.
        def evaluate(inputs: Any, x: PyTree) -> Any:
            return dataclasses.replace(objective, inputs=inputs).evaluate(x)

        self.objective = objective
        self.jaxpr = jax.make_jaxpr(evaluate)(objective.inputs, x)
        hasher = hashlib.sha256()
        for piece in _pieces(self.jaxpr):
            hasher.update(piece)
        self.digest = hasher.digest()

    @property
    def fingerprint(self) -> np.uint32:
        """The same in every process, and for every value of the objective's inputs."""
        return np.uint32(int.from_bytes(self.digest[:4], "little"))


class Compiler:
    """Runs `driver(objective, *operands)`, and compiles it once for each program."""

    def __init__(self, driver: Callable[..., Any]) -> None:
        self._driver = driver
        self._recent: dict[Any, Callable[..., Any]] = {}

    def __call__(self, program: Program, *operands: Any) -> Any:
        arrays = program.objective.inputs, program.objective.args
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arrays, operands))):
            return self._jit(program.objective)(*arrays, *operands)  # The caller's jit caches.
        key = program.digest, str(program.jaxpr)
        jitted = self._recent.pop(key, None) or self._jit(program.objective)
        self._recent[key] = jitted
        for oldest in list(self._recent)[:-_MOST_PROGRAMS]:
            self._recent.pop(oldest, None)
        return jitted(*arrays, *operands)

    def _jit(self, objective: Objective) -> Callable[..., Any]:
        driver, bare = self._driver, dataclasses.replace(objective, inputs=[], args=())

        def run(inputs: Any, args: PyTree, *operands: Any) -> Any:
            return driver(dataclasses.replace(bare, inputs=inputs, args=args), *operands)

        return jax.jit(run)


def _pieces(jaxpr: Any) -> Iterator[bytes]:
    for equation in jaxprs.equations(jaxpr):
        yield equation.primitive.name.encode()
        yield from (_bytes(atom.val) for atom in equation.invars if isinstance(atom, Literal))
        for parameter in equation.params.values():
            if isinstance(parameter, int | float):  # Such as an exponent.
                yield repr(parameter).encode()
            # An inner `jit` keeps the arrays that it closes over to itself.
            yield from map(_bytes, getattr(parameter, "consts", ()))


def _bytes(constant: Any) -> bytes:
    if isinstance(constant, jax.Array):
        if isinstance(constant, jax.core.Tracer) or not constant.is_fully_addressable:
            return b""
        if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()
