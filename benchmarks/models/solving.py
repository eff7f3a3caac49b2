"""Run the league's solvers on a model, from any start and under any stop rule."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import jaxtr
from benchmarks.league.jax_solvers import Jaxtr
from benchmarks.league.rules import DENSE_SIZE_LIMIT, Budget, Outcome, Task
from benchmarks.league.scipy_solvers import Scipy, derivatives_of
from benchmarks.league.solvers import BY_NAME, OURS
from benchmarks.models.catalogue import Model
from benchmarks.models.catalogue.model import flattened

DEFAULT, SCIPY, OPTAX = "jaxtr.auto", "scipy.L-BFGS-B", "optax.lbfgs"
PEERS = (SCIPY, OPTAX, "optimistix.LBFGS")
SOLVERS = (*(solver.name for solver in OURS), *PEERS)
WORK_LIMIT = 20_000


class Rule(NamedTuple):
    """Stop at max|g| ≤ gtol, at f ≤ target, or after `limit` evaluations. Set gtol or target."""

    gtol: float = 0.0
    target: float = -math.inf
    limit: int = WORK_LIMIT


class End(NamedTuple):
    """Where a run ended, and what it spent."""

    x: NDArray
    value: float
    max_abs_grad: float
    nfev: int
    nhev: int
    status: str

    @classmethod
    def of_result(cls, result: jaxtr.Result) -> "End":
        status = jaxtr.Status(int(result.status)).name.lower().replace("_", " ")
        largest = float(np.abs(flattened(result.grad)).max())
        counts = int(result.nfev), int(result.nhev)
        return cls(flattened(result.x), float(result.fun), largest, *counts, status)

    @property
    def work(self) -> int:
        """A Hessian-vector product costs about as much as two evaluations with their gradients."""
        return self.nfev + 2 * self.nhev


@contextlib.contextmanager
def conditions_for(model: Model) -> Iterator[None]:
    """The model's precision, and one BLAS thread, as idle ones spin against XLA's."""
    with model.precision(), threadpool_limits(1, user_api="blas"):
        yield


def can_run(solver: str, model: Model) -> bool:
    return not BY_NAME[solver].is_dense or model.x0.size <= DENSE_SIZE_LIMIT


def call_jaxtr(solver: str, model: Model, x0: Any, **keywords: Any) -> jaxtr.Result:
    """`jaxtr.minimize` as a user calls it: for the default method, with no `method` at all."""
    if solver != DEFAULT:
        keywords["method"] = BY_NAME[solver].method
    return jaxtr.minimize(model.fun, x0, **keywords)


def solve_in_jax(solver: str, model: Model, x0: Any, rule: Rule) -> Outcome:
    """optax or optimistix as one `while_loop`. The rule may be traced."""
    peer = dataclasses.replace(BY_NAME[solver], budget=Budget(rule.limit))
    return peer.solve(_EitherRule(model.name, model.fun, x0, (), rule.gtol, rule.target), x0, ())


class _EitherRule(Task):
    """Stops at the target or at gtol, so that one compilation serves both rules."""

    @property
    def threshold(self) -> float:
        return self.gtol

    def progress_measure(self, value: jax.Array, grad: Any) -> jax.Array:
        largest = jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(grad)]).max()
        return jnp.where(value <= self.target, 0, largest)


class Bench:
    """One model and the programs compiled for it. Use it inside `conditions_for(model)`.

    Its points are flat. SciPy gets them so, and every JAX solver gets the model's own pytree.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.x0 = model, model.x0
        self._task = Task(model.name, model.fun, jax.device_put(model.parameters(self.x0)))
        self._derivatives = derivatives_of(self._task)
        self._programs: dict[str, Any] = {}

    def evaluate(self, x: NDArray) -> tuple[float, float]:
        """f and max|g|. NumPy takes the maximum, because XLA's can drop NaN."""
        value_and_grad, _ = self._derivatives.compiled("jac")
        value, grad = value_and_grad(np.asarray(x, self.model.dtype), ())
        return float(value), float(np.abs(np.asarray(grad)).max())

    def run(self, solver: str, rule: Rule, x0: NDArray | None = None) -> End:
        return self.judge(self.prepare(solver, rule, x0)(), rule)

    def run_default(self, solver: str, x0: NDArray | None = None) -> End:
        """jaxtr under its own stop test."""
        start = self.model.parameters(self.x0 if x0 is None else x0)
        end = End.of_result(call_jaxtr(solver, self.model, start))
        value, max_abs_grad = self.evaluate(end.x)
        return end._replace(value=value, max_abs_grad=max_abs_grad)

    def prepare(self, solver: str, rule: Rule, x0: NDArray | None = None) -> Callable[[], Outcome]:
        """Compile what is needed, and return the call that solves."""
        x0 = np.asarray(self.x0 if x0 is None else x0, self.model.dtype)
        target = None if rule.target == -math.inf else rule.target
        start = jax.device_put(self.model.parameters(x0))
        task = dataclasses.replace(self._task, x0=start, gtol=rule.gtol, target=target)
        wrapper = BY_NAME[solver]
        if isinstance(wrapper, Scipy):
            self._derivatives.compiled("jac")
            wrapper = dataclasses.replace(wrapper, budget=Budget(rule.limit), time_cap=math.inf)
            return functools.partial(wrapper.solve_from, x0, task, self._derivatives)
        if isinstance(wrapper, Jaxtr):
            return self._prepare_jaxtr(wrapper, task, rule)
        real = np.dtype(self.model.dtype).type
        traced = jax.device_put(Rule(real(rule.gtol), real(rule.target), np.int32(rule.limit)))
        if solver not in self._programs:
            solve = jax.jit(functools.partial(solve_in_jax, solver, self.model))
            self._programs[solver] = solve.lower(task.x0, traced).compile()
        return functools.partial(self._programs[solver], task.x0, traced)

    def judge(self, outcome: Outcome, rule: Rule) -> End:
        """The status is "reached" if the rule was met within the limit, else why it was not."""
        nfev, _, nhev, _ = np.asarray(outcome.counts).tolist()
        x = flattened(outcome.x)
        end = End(x, *self.evaluate(x), nfev, nhev, "stopped")
        # The solver's own copy of f may add its terms in another order.
        rounding = 8 * float(np.finfo(self.model.dtype).eps) * abs(end.value)
        is_met = end.max_abs_grad <= rule.gtol or end.value - rounding <= rule.target
        if not (math.isfinite(end.value) and math.isfinite(end.max_abs_grad)):
            return end._replace(status="non-finite")
        if is_met and end.work <= rule.limit:
            return end._replace(status="reached")
        return end._replace(status="work limit") if end.work >= rule.limit else end

    def _prepare_jaxtr(self, wrapper: Jaxtr, task: Task, rule: Rule) -> Callable[[], Outcome]:
        if task.target is not None:
            budget = Budget(rule.limit, counts_products=True)
            return dataclasses.replace(wrapper, budget=budget).prepare(task).run

        def solve(x0: Any) -> Outcome:
            result = call_jaxtr(wrapper.name, self.model, x0, gtol=rule.gtol, max_steps=rule.limit)
            return Outcome(result.x, jnp.stack([result.nfev, result.njev, result.nhev, result.nit]))

        return functools.partial(jax.jit(solve).lower(task.x0).compile(), task.x0)
