"""A constrained solve whose functions are called from Python, one point at a time."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.adapters.scipy import differences, line
from jaxtr.adapters.scipy.functions import Functions
from jaxtr.adapters.scipy.options import Request
from jaxtr.adapters.scipy.watcher import REPORT, Watcher
from jaxtr.algebra.layout import Static
from jaxtr.algebra.vectors import matmul
from jaxtr.constraints.constraint import Readings
from jaxtr.core.objective import Objective
from jaxtr.core.part import part
from jaxtr.core.result import Result
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.settings import Settings
from jaxtr.driver.reading import constraints, inputs
from jaxtr.driver.reading.selection import Selection
from jaxtr.driver.running import plain

_VALUES, _JACOBIAN, _CHANGE = np.arange(1.0, 4)[:, None]  # What is asked for, beside `REPORT`.
_EPS = np.finfo(float).eps


def solve(request: Request, method: Any, calls_so_far: int) -> Result:
    answers, test = _Answers(request, calls_so_far), request.test
    if answers.takes_differences:
        test = dataclasses.replace(test, xtol=max(test.xtol or 0, differences.XTOL))
    with line.Line(answers) as open_line:
        watcher = Watcher(None if request.report is None else open_line.number)
        settings = Settings(
            inputs.method_operand(method), test, request.limits, request.box, watcher
        )
        data = dict(enumerate((open_line.number, *answers.first[2:])))
        problem = _AskedProblem(Static(answers.sizes), data, request.x0, Selection({}))
        result = jax.device_get(open_line.serve(plain.solve, problem, settings, request.max_time))
    return dataclasses.replace(result, **answers.functions.counts)  # type: ignore[arg-type]


@part
class _AskedProblem(Problem):
    """`function` holds the size of each constraint. `data` are a line's number and the sides."""

    def objective(self) -> Objective:
        sizes = self.function.content
        shape = (1 + sum(sizes), self.x0.size)

        @jax.custom_jvp
        def jacobian(number: Array, x: Array) -> Array:
            return line.ask(number, math.prod(shape), _JACOBIAN, x).reshape(shape)

        def turned(dx: Array, _: Array, number: Array, x: Array) -> Array:
            return line.ask(number, math.prod(shape), _CHANGE, x, dx).reshape(shape)

        @jax.custom_jvp
        def asked(number: Array, x: Array) -> Array:
            return line.ask(number, shape[0], _VALUES, x)

        jacobian.defjvps(None, turned)
        asked.defjvps(None, lambda dx, _, number, x: matmul(jacobian(number, x), dx))

        def function(inputs: list[Array], x: Array) -> tuple[Array, Readings]:
            f, *values = jnp.split(asked(inputs[0], x), np.cumsum((1, *sizes[:-1])))
            return f[0], Readings(None, values, *inputs[1:])

        operands = list(self.data.values())
        output = jax.eval_shape(function, operands, self.x0)
        return Objective(operands, function, lambda: output, lambda: "forward")


class _Answers:
    """To a line's questions about f and the constraints together, and to the callback's."""

    def __init__(self, request: Request, calls_so_far: int) -> None:
        self._request, self.functions = request, Functions(request, calls_so_far)
        self._each = constraints.read(request.constraints)
        start = np.clip(request.x0, *request.sides)
        self.first = constraints.readings(self._each, None, start, *request.args)
        self.sizes = tuple(_flat(output).size for output in self.first.values)
        self._given = list(map(_jacobian_of, request.constraints))
        self.takes_differences = request.jac is None or None in self._given
        self._least_size = np.where(start != 0, np.minimum(abs(start), 1), 1)
        self._at: tuple[Any, Any] = None, None  # The last x whose Jacobian was asked for, and that.

    def __call__(self, kind: np.ndarray, *operands: np.ndarray) -> Any:
        x = operands[0].ravel()
        if kind.item() == REPORT:
            return self._request.report is not None and self._request.report(x, operands[1][0])
        if kind.item() == _VALUES:
            return np.concatenate(
                [[self.functions.value(x)], *(self._of(c, x) for c in self._each)]
            )
        if not np.array_equal(x, self._at[0]):
            self._at = x, self._jacobian(x)
        if kind.item() == _JACOBIAN:
            return self._at[1].ravel()
        changes = [self._change(x, dx) for dx in operands[1].reshape(-1, x.size)]
        return np.reshape(changes, (*operands[1].shape[:-1], -1))

    def _of(self, constraint: Any, x: np.ndarray) -> np.ndarray:
        return _flat(constraint.fun(x.copy(), *self._request.args))

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        rows = [self.functions.evaluate(x)[None, x.size : -1]]
        for constraint, jac, size in zip(self._each, self._given, self.sizes, strict=True):
            found = self._differenced(constraint, x) if jac is None else jac(x.copy())
            rows.append(np.atleast_2d(found.toarray() if hasattr(found, "toarray") else found))
            if rows[-1].shape != (size, x.size):
                raise ValueError(
                    f"A constraint's jac must return shape {(size, x.size)}, got {rows[-1].shape}."
                )
        return np.concatenate(rows, dtype=float)

    def _differenced(self, constraint: Any, x: np.ndarray) -> np.ndarray:
        """By the parabola through x and two points on the side that has more room."""
        (lower, upper), here = self._request.sides, self._of(constraint, x)
        room = np.where(upper - x >= x - lower, upper - x, lower - x)
        steps = np.minimum(_EPS ** (1 / 3) * np.maximum(abs(x), self._least_size), abs(room) / 3)
        columns = np.zeros((x.size, here.size))
        for i in np.flatnonzero(steps):
            shift = (x + np.sign(room[i]) * steps[i] * (np.arange(x.size) == i)) - x
            near, far = (self._of(constraint, x + k * shift) - here for k in (1, 2))
            columns[i] = (2 * near - far / 2) / shift[i]
        return columns.T

    def _change(self, x: np.ndarray, dx: np.ndarray) -> np.ndarray:
        """Of the Jacobian along dx. The part of dx that would leave the bounds is reversed."""
        longest = np.max(abs(dx) / np.maximum(abs(x), self._least_size))
        total = np.zeros_like(self._at[1])
        if not 0 < longest < np.inf:
            return total
        step = _EPS ** (1 / 3 if self.takes_differences else 1 / 2) / longest
        fits = np.clip(x + step * dx, *self._request.sides) == x + step * dx
        for signed, piece in ((step, dx * fits), (-step, dx * ~fits)):
            if piece.any():
                there = np.clip(x + signed * piece, *self._request.sides)
                total += (self._jacobian(there) - self._at[1]) / signed
        return total


def _jacobian_of(constraint: Any) -> Any:
    if isinstance(constraint, Mapping):
        jac = constraint.get("jac")
        return jac and (lambda x: jac(x, *constraint.get("args", ())))
    if hasattr(constraint, "A"):
        return lambda x: constraint.A
    return constraint.jac if callable(getattr(constraint, "jac", None)) else None


def _flat(output: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(output)], dtype=float)
