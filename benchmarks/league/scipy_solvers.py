"""SciPy's minimisers, fed with compiled JAX derivatives."""

import dataclasses
import functools
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray

from benchmarks.league.rules import Budget, Outcome, Prepared, Task
from benchmarks.measuring import compile_cold, peak_bytes

TIME_CAP_SECONDS = 10.0
# SciPy's work arrays are all in place after a few steps, and tracing them is slow.
_MEMORY_PROBE = Budget(4)


@dataclasses.dataclass(frozen=True)
class Scipy:
    """A method of `scipy.optimize.minimize`; `curvature` is None, "hessp" or "hess"."""

    method: str
    budget: Budget
    curvature: str | None = None
    time_cap: float = TIME_CAP_SECONDS

    @property
    def name(self) -> str:
        return f"scipy.{self.method}"

    @property
    def is_dense(self) -> bool:
        return self.curvature == "hess"

    def prepare(self, task: Task) -> Prepared:
        derivatives = derivatives_of(task)
        needed = [derivatives.compiled(kind) for kind in ("jac", self.curvature) if kind]
        tracemalloc.start()
        try:
            _Run(dataclasses.replace(self, budget=_MEMORY_PROBE), task, derivatives).solve()
            _, host_bytes = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        return Prepared(
            run=lambda: _Run(self, task, derivatives).solve(),
            compile_seconds=sum(seconds for _, seconds in needed),
            peak_bytes=host_bytes + max(peak_bytes(compiled) for compiled, _ in needed),
            memory_source="tracemalloc + XLA",
            blas_threads=1,  # Idle BLAS threads spin against XLA's and slow L-BFGS-B severalfold.
        )

    def budget_for(self, task: Task, nhev: int, nit: int) -> Budget:
        return self.budget

    def solve_from(self, x0: NDArray, task: Task, derivatives: "_Derivatives") -> Outcome:
        """Run from a flat start, with derivatives that may be shared between stop rules."""
        run = _Run(self, task, derivatives)
        run.x = np.asarray(x0, np.float64)
        return run.solve()


class _Derivatives:
    """Derivatives with respect to a flat x, each compiled on first use."""

    def __init__(self, task: Task) -> None:
        flat, unravel = ravel_pytree(task.x0)
        self.x0 = np.asarray(flat)

        def fun(x: jax.Array, args: tuple) -> jax.Array:
            return task.fun(unravel(x), *args)

        def hessp(x: jax.Array, direction: jax.Array, args: tuple) -> jax.Array:
            return jax.jvp(lambda x: jax.grad(fun)(x, args), (x,), (direction,))[1]

        recipes = {
            "jac": (jax.value_and_grad(fun), self.x0, task.args),
            "hessp": (hessp, self.x0, self.x0, task.args),
            "hess": (jax.hessian(fun), self.x0, task.args),
        }
        self.compiled = functools.cache(lambda kind: compile_cold(*recipes[kind]))


# The three SciPy methods and the final check share one compilation a task.
derivatives_of = functools.lru_cache(maxsize=1)(_Derivatives)


class _OutOfAllowance(Exception):
    """Leaves SciPy from inside an iteration, where a callback cannot."""


class _Run:
    """One solve: counts the work and applies the common stop rule."""

    def __init__(self, solver: Scipy, task: Task, derivatives: _Derivatives) -> None:
        self.solver, self.task, self.derivatives = solver, task, derivatives
        self.dtype = derivatives.x0.dtype
        self.x = derivatives.x0.astype(np.float64)
        self.nfev = self.nhev = self.nit = 0
        self.deadline = time.perf_counter() + solver.time_cap
        self.timed_out = False

    def solve(self) -> Outcome:
        solver, task = self.solver, self.task
        # The trust-region methods test the 2-norm, which is stricter; the callback tests max|g|.
        options = {"gtol": task.gtol if task.target is None else 0.0, "maxiter": 50_000}
        keywords: dict[str, Callable[..., Any]] = {}
        if solver.curvature is None:
            options |= {"ftol": 0.0, "maxfun": solver.budget.limit}
        else:
            keywords[solver.curvature] = self._curvature
        try:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                self.x = scipy.optimize.minimize(
                    self._value_and_grad,
                    self.x,
                    jac=True,
                    method=solver.method,
                    callback=self._after_iteration,
                    options=options,
                    **keywords,
                ).x
        except _OutOfAllowance:
            pass
        except (ValueError, ArithmeticError, UnboundLocalError):
            # The trust-region methods raise these once their numbers are no longer finite.
            if solver.curvature is None or self.nfev == 0:
                raise
        return Outcome(self.x, (self.nfev, self.nfev, self.nhev, self.nit), self.timed_out)

    def _call(self, kind: str, *vectors: NDArray) -> Any:
        self.timed_out = time.perf_counter() > self.deadline
        if self.timed_out or self.solver.budget.left(self.nfev, self.nhev) < 0:
            raise _OutOfAllowance
        compiled, _ = self.derivatives.compiled(kind)
        return compiled(*(np.asarray(vector, self.dtype) for vector in vectors), self.task.args)

    def _value_and_grad(self, x: NDArray) -> tuple[float, NDArray]:
        value, grad = self._call("jac", x)
        self.nfev += 1
        self.trial_value, self.trial_grad = float(np.asarray(value)), np.asarray(grad, np.float64)
        return self.trial_value, self.trial_grad

    def _curvature(self, *vectors: NDArray) -> NDArray:
        product = self._call("hess" if self.solver.is_dense else "hessp", *vectors)
        self.nhev += self.x.size if self.solver.is_dense else 1
        return np.asarray(product, np.float64)

    def _after_iteration(self, intermediate_result: Any) -> None:
        if np.isnan(self.trial_value):
            raise StopIteration  # A NaN ratio leaves the radius alone, so this trial would recur.
        if intermediate_result.fun != self.trial_value:
            return  # The trial was rejected.
        self.x = intermediate_result.x
        self.nit += 1
        measure = np.abs(self.trial_grad).max() if self.task.target is None else self.trial_value
        if measure <= self.task.threshold:
            raise StopIteration
