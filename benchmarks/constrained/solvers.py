"""The solvers. Each takes a problem, a start, its compiled derivatives and a limit in seconds."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

import jaxtr
from benchmarks.constrained.problems import Problem

_MOST_STEPS = 3000
_SCIPY_OPTIONS = {"SLSQP": {"ftol": 1e-12}, "trust-constr": {"gtol": 1e-8, "xtol": 1e-12}}

Derivatives = Callable[[np.ndarray], list[np.ndarray]]


def by_jaxtr(problem: Problem, start: Any, at: Any = None, seconds: float | None = None) -> Any:
    has_bounds = np.isfinite([problem.lower, problem.upper]).any()
    return jaxtr.minimize(
        problem.fun,
        start,
        bounds=(problem.lower, problem.upper) if has_bounds else None,
        constraints=jaxtr.Constraint(problem.constraints, 0, problem.ceilings),
        max_time=seconds,
    )


def by_scipy(method: str, problem: Problem, start: Any, at: Derivatives, seconds: float) -> Any:
    entry, deadline = _entries(at), time.perf_counter() + seconds

    def keep_time(*_: Any) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    return optimize.minimize(
        entry(0),
        start,
        jac=entry(1),
        method=method,
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints=[
            {"type": kind, "fun": entry(2, rows), "jac": entry(3, rows)}
            for kind, rows in _rows_by_kind(problem).items()
        ],
        callback=keep_time,
        options={"maxiter": _MOST_STEPS, **_SCIPY_OPTIONS[method]},
    )


def by_ipopt(problem: Problem, start: Any, at: Derivatives, seconds: float) -> Any:
    """With the exact Hessian. Entries that are zero at two nearby points count as always zero."""
    import ipyopt.optimize

    def lagrangian(x: jax.Array, multipliers: jax.Array, factor: float) -> jax.Array:
        return factor * problem.fun(x) + multipliers @ problem.constraints(x)

    entry, hessian = _entries(at), jax.jit(jax.hessian(lagrangian))
    points = [problem.perturbed(seed) for seed in (1, 2)]
    weights = np.random.default_rng(0).uniform(1, 2, problem.count)
    in_jacobian = np.nonzero(sum(abs(at(x)[3]) for x in points))
    in_hessian = np.nonzero(np.tril(sum(abs(hessian(x, weights, 1.0)) for x in points)))

    def into_last(function: Callable[..., Any], entries: Any = ...) -> Callable[..., Any]:
        return lambda *given: np.copyto(given[-1], np.asarray(function(*given[:-1]))[entries])

    return ipyopt.optimize.ipopt(
        lambda x: float(entry(0)(x)),
        start.copy(),
        (),
        jac=into_last(entry(1)),
        hess=into_last(hessian, in_hessian),
        hess_sparsity_indices=in_hessian,
        bounds=np.column_stack([problem.lower, problem.upper]),
        constraints=ipyopt.optimize.Constraint(
            into_last(entry(2)),
            into_last(entry(3), in_jacobian),
            np.zeros(problem.count),
            problem.ceilings,
            in_jacobian,
        ),
        tol=1e-10,
        bound_relax_factor=0.0,  # By default it may end outside, by more than the judge allows.
        max_iter=_MOST_STEPS,
        max_cpu_time=float(seconds),
    )


def by_slsqp_jax(problem: Problem, start: Any, at: Derivatives, seconds: float) -> Any:
    """It has no limit on time, and counts steps but not evaluations."""
    import optimistix
    import slsqp_jax

    end = slsqp_jax.minimize_like_scipy(
        problem.fun,
        start,
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints=[
            {"type": kind, "fun": lambda x, rows=rows: problem.constraints(x)[rows]}
            for kind, rows in _rows_by_kind(problem).items()
        ],
        options={"maxiter": _MOST_STEPS, "rtol": 1e-8, "atol": 1e-8},
    )
    success = end.result == optimistix.RESULTS.successful
    return optimize.OptimizeResult(x=end.value, success=success, nfev=end.stats["num_steps"])


def _entries(at: Derivatives) -> Callable[..., Any]:
    """All that a peer asks about one point comes from one call of compiled code."""
    latest = functools.lru_cache(1)(lambda key: at(np.frombuffer(key)))
    return lambda index, rows=...: lambda x: latest(x.tobytes())[index][rows]


def _rows_by_kind(problem: Problem) -> dict[str, slice]:
    kinds = {"eq": slice(problem.equalities), "ineq": slice(problem.equalities, None)}
    return {kind: rows for kind, rows in kinds.items() if problem.ceilings[rows].size}


SOLVERS: dict[str, Callable[..., Any]] = {
    "jaxtr": by_jaxtr,
    **{method: functools.partial(by_scipy, method) for method in _SCIPY_OPTIONS},
    "IPOPT": by_ipopt,
    "slsqp-jax": by_slsqp_jax,
}
