"""Time large fits: `python -m benchmarks.large_fits sparse` and `... networks`."""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import scipy.optimize

import jaxtr
from benchmarks.large_fits.networks import NETWORKS, Network
from benchmarks.large_fits.sparse_problems import PROBLEMS, Fit
from benchmarks.measuring import time_call
from benchmarks.tabulating import RESULTS, Row, publish


def sparse_rows(scale: float, seconds: float) -> Iterator[Row]:
    for name, (make, usual) in PROBLEMS.items():
        for size in (usual, 10 * usual):
            fit = make(int(scale * size))
            solve = functools.partial(jaxtr.least_squares, fit.residual, fit.start, max_time=30)
            (result, first), (_, again) = time_call(solve), time_call(solve)
            (cost, has_ended), theirs = time_call(functools.partial(_by_scipy, fit, seconds))
            yield {
                "Problem": name,
                "Variables": fit.start.size,
                "jaxtr": jaxtr.Status(int(result.status)).name.lower(),
                "Steps": int(result.nit),
                "First call, s": first,
                "Compiled, s": again,
                "SciPy": "ended" if has_ended else "out of time",
                "SciPy, s": theirs,
                "SciPy's cost over jaxtr's": f"{cost / float(result.fun):.6g}",
            }


def _by_scipy(fit: Fit, seconds: float) -> tuple[float, bool]:
    """The lowest cost that it saw, and whether it ended in time."""
    compiled, costs, deadline = jax.jit(fit.residual), [], time.perf_counter() + seconds

    def residual(x: np.ndarray) -> np.ndarray:
        r = np.array(compiled(x))
        costs.append(r @ r / 2)
        if time.perf_counter() > deadline:
            raise TimeoutError
        return r

    # One inner solve can take minutes, so it too is cut at about the time allowed.
    options = {"maxiter": max(int(seconds * 1e8 / fit.pattern.nnz), 10)}
    try:
        scipy.optimize.least_squares(
            residual, fit.start, jac_sparsity=fit.pattern, x_scale="jac", tr_options=options
        )
    except TimeoutError:
        return min(costs), False
    return min(costs), True


def network_rows(scale: float, seconds: float) -> Iterator[Row]:
    optimisers = {
        'as_optax("bfgs")': jaxtr.as_optax("bfgs"),
        "optax.lbfgs": optax.lbfgs(),
        "optax.adam(3e-3)": optax.with_extra_args_support(optax.adam(3e-3)),
    }
    marks = (seconds / 3, 2 * seconds / 3, seconds)
    for name, make in NETWORKS.items():
        network = make(width=max(int(30 * scale), 3), points=max(int(400 * scale), 8))
        trainers = {key: functools.partial(_by_optax, each) for key, each in optimisers.items()}
        for solver, train in {"least_squares": _by_least_squares, **trainers}.items():
            errors = _errors_at(marks, network, train)
            columns = {f"Error at {mark:.3g} s": e for mark, e in zip(marks, errors, strict=True)}
            yield {"Equation": name, "Solver": solver, **columns}


def _errors_at(marks: tuple[float, ...], network: Network, train: Any) -> list[str | None]:
    """Of the last weights before each time, from a start with nothing compiled."""
    jax.clear_caches()
    latest, began = dict.fromkeys(marks), time.perf_counter()

    def is_over(weights: Any) -> bool:
        jax.block_until_ready(weights)
        now = time.perf_counter() - began
        latest.update({mark: weights for mark in marks if now <= mark})
        return now > marks[-1]

    train(network, is_over)
    return [None if each is None else f"{network.error(each):.1e}" for each in latest.values()]


def _by_least_squares(network: Network, is_over: Callable[[Any], bool]) -> None:
    jaxtr.least_squares(network.groups, network.start, callback=lambda state: is_over(state.x))


def _by_optax(optimiser: Any, network: Network, is_over: Callable[[Any], bool]) -> None:
    loss = jaxtr.sum_of_squares(network.groups)

    @jax.jit
    def step(weights: Any, state: Any) -> Any:
        if isinstance(state, tuple) and optax.tree.get(state, "num_linesearch_steps") is not None:
            value, grad = optax.value_and_grad_from_state(loss)(weights, state=state)
        else:
            value, grad = jax.value_and_grad(loss)(weights)
        extras = {"value": value, "grad": grad, "value_fn": loss}
        updates, state = optimiser.update(grad, state, weights, **extras)
        return optax.apply_updates(weights, updates), state

    # Weak types in a new state would compile the step twice.
    state = jax.tree.map(np.asarray, optimiser.init(network.start))
    weights, state = step(network.start, state)
    while not is_over(weights):
        weights, state = step(weights, state)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["sparse", "networks"])
    parser.add_argument("--scale", type=float, default=1.0, help="of the problems' sizes")
    parser.add_argument("--seconds", type=float, help="for SciPy, or for each training run")
    parser.add_argument("--output", type=Path, default=RESULTS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows, seconds = {"sparse": (sparse_rows, 8), "networks": (network_rows, 15)}[options.table]
    found = list(rows(options.scale, options.seconds or seconds))
    publish(found, options.output / f"large_fits_{options.table}.csv")


if __name__ == "__main__":
    main()
