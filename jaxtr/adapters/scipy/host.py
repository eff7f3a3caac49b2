"""Calling a SciPy user's Python functions from inside the compiled loop."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.algebra.vectors import Vector
from jaxtr.core.objective import Objective, Point
from jaxtr.core.part import part, static
from jaxtr.driver.problem import Problem
from jaxtr.driver.relay import Relay
from jaxtr.xla import words


class Line(Relay):
    """A relay of float64 arrays. After an exception every answer is NaN."""

    def ask(self, name: str, size: int, *operands: Array) -> Array:
        """`size` numbers from the named function. Under `vmap` it gets a leading axis."""

        def answer(*packed: Any) -> np.ndarray:
            arrays = [words.unpack(operand, np.float64) for operand in packed]
            shape = (*np.broadcast_shapes(*(a.shape[:-1] for a in arrays)), size)
            numbers = np.full(shape, np.nan)
            with jax.enable_x64(True):
                numbers[...] = self.call(name, *arrays, otherwise=np.nan)
            return numbers[..., None].view(np.uint32)

        output = jax.ShapeDtypeStruct((size, 2), jnp.uint32)
        answered = jax.pure_callback(
            answer, output, *map(words.pack, operands), vmap_method="expand_dims"
        )
        return lax.bitcast_convert_type(answered, jnp.float64)

    def has_failed(self, anchor: Array) -> Array:
        """Whether an exception is waiting. `anchor` ties the question to its place in the loop."""
        flag = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(lambda _: np.bool_(self.error is not None), flag, anchor)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class HostObjective(Objective):
    """An objective of one float64 vector, whose derivatives the user supplies."""

    line: Line = static()

    def evaluate(self, x: Array) -> Point:
        both = self.line.ask("evaluate", x.size + 1, x)
        return Point(x, both[0], both[1:], None)

    def hessian_operator(self, x: Array) -> Callable[[Vector], Vector]:
        return lambda v: (self.line.ask("multiply", x.size, x, v[0]),)


@part
class HostProblem(Problem):
    """Its `function` is a `Static` pair: the line, and whether the user gave second derivatives."""

    def objective(self) -> HostObjective:
        line, has_hessian = self.function.content
        output = jax.ShapeDtypeStruct((), jnp.float64), None

        def function(inputs: list[Array], x: Array) -> tuple[Array, None]:
            return line.ask("evaluate", x.size + 1, x)[0], None

        mode = "forward" if has_hessian else None
        return HostObjective([], (), function, lambda: output, lambda: mode, line=line)


class Derivatives:
    """The user's `fun`, `jac` and `hess` or `hessp`, with outputs checked and calls counted."""

    def __init__(self, fun: Any, jac: Any, hess: Any, hessp: Any, args: tuple[Any, ...]) -> None:
        self._fun, self._jac, self._hess, self._hessp, self._args = fun, jac, hess, hessp, args
        self._at: np.ndarray | None = None
        self._kept: Any = None  # The Hessian at `_at` or, without one, the gradient.
        self.counts = {"nfev": 0, "njev": 0, "nhev": 0}

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        value = _checked("fun", self._call("nfev", self._fun, x), 1)
        # As in a line search, `jac` is not asked about a point outside the domain.
        grad = self._gradient(x) if np.isfinite(value[0]) else np.full_like(x, np.nan)
        return np.concatenate([value, grad])

    def multiply(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        x = x.ravel()
        return np.reshape([self._product(x, row) for row in v.reshape(-1, x.size)], v.shape)

    def _product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        if not v.any():
            return v
        if self._hess is None and self._hessp is not None:
            return _checked("hessp", self._call("nhev", self._hessp, x, v), x.size)
        if self._at is None or not np.array_equal(x, self._at):
            self._at, self._kept = x, self._hessian(x) if self._hess else self._gradient(x)
        if self._hess is not None:
            return _checked("hess", self._kept @ v, x.size)
        shift = math.sqrt(np.finfo(float).eps) * (1 + np.linalg.norm(x)) / np.linalg.norm(v)
        return (self._gradient(x + shift * v) - self._kept) / shift

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return _checked("jac", self._call("njev", self._jac, x), x.size)

    def _hessian(self, x: np.ndarray) -> Any:
        matrix = self._call("nhev", self._hess, x)
        if not (hasattr(matrix, "matvec") or hasattr(matrix, "tocsr")):
            matrix = np.atleast_2d(np.array(matrix, float))
        if matrix.shape != (x.size, x.size):
            raise ValueError(f"hess must return shape {(x.size, x.size)}, got {matrix.shape}.")
        return matrix

    def _call(self, counter: str, function: Any, *arrays: np.ndarray) -> Any:
        self.counts[counter] += 1
        return function(*(array.copy() for array in arrays), *self._args)


def _checked(name: str, output: Any, size: int) -> np.ndarray:
    if name == "fun" and isinstance(output, tuple):
        raise TypeError("fun returned a tuple. If that is (value, gradient), pass jac=True.")
    array = np.asarray(output)
    if array.size != size or array.dtype.kind in "cOSU":
        wanted = "one real number" if size == 1 else f"{size} real numbers, one for each variable"
        raise ValueError(f"{name} must return {wanted}; got {array.dtype} of shape {array.shape}.")
    return array.astype(float).ravel()
