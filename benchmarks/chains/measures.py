"""Work and time on each chain, and how a step's cost grows with the chain's length."""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
import scipy.optimize
from numpy.typing import NDArray

import jaxtr
from benchmarks.chains.by_hand import newton_solver
from benchmarks.chains.models import Chain, trend
from benchmarks.fixed_steps import compile_fixed_steps
from benchmarks.measuring import best_seconds, peak_bytes, time_call
from benchmarks.models.catalogue import Kind, Model
from benchmarks.models.solving import PEERS, SCIPY, Rule, solve_in_jax
from benchmarks.tabulating import Row

BY_HAND = "Newton by hand"
SOLVERS = ("jaxtr.auto", "jaxtr.newton-banded", BY_HAND, *PEERS)
TOLERANCE = 1e-8  # The share of the whole decrease that may be left undone.
PEER_LIMIT = 10_000  # Evaluations.
_STEPS = 5
_SECONDS_FOR_REPEATS = 0.5

Solve = Callable[[], tuple[NDArray, int]]  # It returns x, and evaluations plus products.


def compare(name: str, chain: Chain, solvers: list[str], limit: int = PEER_LIMIT) -> Iterator[Row]:
    """jaxtr and the Newton loop run to their own ends. The peers may stop at the tolerance."""
    start, best = float(chain.fun(chain.x0)), float(chain.fun(newton_solver(chain)()[0]))
    rule = Rule(target=best + TOLERANCE * (start - best), limit=limit)
    for solver in solvers:
        if chain.lower is not None and solver in PEERS and solver != SCIPY:
            continue  # They have no bounds.
        jax.clear_caches()
        solve = _solver(solver, chain, rule)
        (x, work), first = time_call(solve)
        value = float(chain.fun(x))
        left = max(value - best, 0) / (start - best) if np.isfinite(value) else np.inf
        is_solved, seconds = left <= 1.01 * TOLERANCE, None  # Rounding differs between copies of f.
        if is_solved:
            seconds = best_seconds(solve, time_call(solve)[1], _SECONDS_FOR_REPEATS)
        yield {
            "Model": name,
            "Variables": chain.x0.size,
            "Solver": solver,
            "Solved": "yes" if is_solved else "no",
            "Share of decrease left": left,
            "Evaluations and products": int(work),
            "First call, s": first,
            "Compiled, ms": seconds and 1e3 * seconds,
        }


def _solver(name: str, chain: Chain, rule: Rule) -> Solve:
    if name == BY_HAND:
        return newton_solver(chain)
    if name == SCIPY:
        return functools.partial(_by_scipy, jax.jit(jax.value_and_grad(chain.fun)), chain, rule)
    if name not in PEERS:
        return functools.partial(_by_jaxtr, name.removeprefix("jaxtr."), chain)
    model = Model(name, chain.fun, lambda rng: chain.x0, None, "float64", Kind.ONE_BASIN, "")
    compiled = jax.jit(functools.partial(solve_in_jax, name, model, rule=rule))

    def solve() -> tuple[NDArray, int]:
        outcome = compiled(chain.x0)
        return outcome.x, outcome.counts[0]

    return solve


def _by_jaxtr(method: str, chain: Chain) -> tuple[NDArray, int]:
    bounds = None if chain.lower is None else (chain.lower, None)
    result = jaxtr.minimize(chain.fun, chain.x0, method=method, bounds=bounds)
    return result.x, int(result.nfev) + int(result.nhev)


def _by_scipy(evaluate: Callable, chain: Chain, rule: Rule) -> tuple[NDArray, int]:
    def stop_at_target(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if intermediate_result.fun <= rule.target:
            raise StopIteration

    result = scipy.optimize.minimize(
        lambda x: tuple(map(np.asarray, evaluate(x))),
        chain.x0,
        jac=True,
        method="L-BFGS-B",
        bounds=None if chain.lower is None else scipy.optimize.Bounds(chain.lower),
        callback=stop_at_target,
        options={"ftol": 0, "gtol": 0, "maxfun": rule.limit, "maxiter": rule.limit},
    )
    return result.x, result.nfev


def cost_of_a_step(n: int) -> Row:
    chain = trend(n)
    solve = functools.partial(
        compiled := compile_fixed_steps(chain.fun, chain.x0, "newton-banded", _STEPS), chain.x0
    )
    result, seconds = time_call(solve)
    seconds = best_seconds(solve, seconds, _SECONDS_FOR_REPEATS) / (int(result.nfev) - 1)
    return {
        "Variables": n,
        "Products": int(result.nhev),
        "Step, ms": 1e3 * seconds,
        "Step per variable, ns": 1e9 * seconds / n,
        "Memory, MB": peak_bytes(compiled) / 1e6,
        "Memory, vectors": peak_bytes(compiled) / chain.x0.nbytes,
    }
