"""10,000 small curve fits in one batch, against optimistix's Levenberg-Marquardt.

Run `python -m benchmarks.curve_fits`. Each fit has its own noisy data, and all share one start.
Errors are measured from Gauss-Newton iterations in NumPy that begin at the generating parameters.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxtr
from benchmarks.measuring import best_seconds_in_turn, compile_cold, time_call
from benchmarks.tabulating import RESULTS, Row, publish

NOISE = 0.05


class Family(NamedTuple):
    name: str
    curve: Callable[[Any, Any, Any], Any]  # (parameters, t, NumPy or jax.numpy) -> values.
    t: np.ndarray
    low: list[float]  # The generating parameters are uniform between these.
    high: list[float]
    start: list[float]

    def residual(self, p: jax.Array, y: jax.Array) -> jax.Array:
        return self.curve(p, self.t, jnp) - y


FAMILIES = [
    Family(
        "decay, 3 parameters, 32 points",
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2],
        np.linspace(0, 4, 32),
        low=[1.0, 0.5, -1.0],
        high=[5.0, 3.0, 1.0],
        start=[1.0, 1.0, 0.0],
    ),
    Family(
        "peak, 4 parameters, 64 points",
        lambda p, t, xp: p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3],
        np.linspace(-5, 5, 64),
        low=[1.0, -1.0, 0.6, -0.5],
        high=[3.0, 1.0, 1.5, 0.5],
        start=[1.0, 0.0, 1.0, 0.0],
    ),
]


def data_and_solutions(family: Family, fits: int) -> tuple[np.ndarray, np.ndarray]:
    def curves(p: np.ndarray) -> np.ndarray:
        return family.curve(p.T[:, :, None], family.t, np)

    rng = np.random.default_rng(0)
    p = rng.uniform(family.low, family.high, (fits, len(family.start)))
    y = curves(p) + NOISE * rng.standard_normal((fits, family.t.size))
    for _ in range(20):
        # A complex step differentiates to full precision.
        jacobian = np.stack([curves(p + 1e-30j * e).imag * 1e30 for e in np.eye(p.shape[1])], -1)
        q, r = np.linalg.qr(jacobian)
        p = p - np.linalg.solve(r, q.mT @ (curves(p) - y)[:, :, None])[:, :, 0]
    return y, p


def by_jaxtr(family: Family, y: jax.Array) -> tuple[jax.Array, ...]:
    result = jaxtr.least_squares(lambda p, y: family.residual(p, y), family.start, (y,))
    return result.x, result.success, result.nfev


def by_multistart(family: Family) -> Callable[[jax.Array], tuple[jax.Array, ...]]:
    cost = jaxtr.sum_of_squares(family.residual)

    def fit_all(y: jax.Array) -> tuple[jax.Array, ...]:
        results = jaxtr.multistart(cost, [family.start], (y,), args_axes=0).results
        return results.x, results.success, results.nfev

    return fit_all


def by_optimistix(family: Family, y: jax.Array) -> tuple[jax.Array, ...]:
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    solution = optimistix.least_squares(
        lambda p, y: family.residual(p, y), solver, jnp.array(family.start), y, throw=False
    )
    success = solution.result == optimistix.RESULTS.successful
    return solution.value, success, solution.stats["num_steps"]


def compare(family: Family, fits: int, rounds: int) -> list[Row]:
    data, solutions = data_and_solutions(family, fits)
    y = jnp.asarray(data)
    batches = {}
    for name, solve in (("optimistix", by_optimistix), ("jaxtr", by_jaxtr)):
        fit = functools.partial(solve, family)
        batches[f"{name}, vmap"] = compile_cold(jax.vmap(fit), y)
        batches[f"{name}, lax.map"] = compile_cold(lambda y, fit=fit: jax.lax.map(fit, y), y)
    study = by_multistart(family)
    jax.clear_caches()
    batches["jaxtr, multistart"] = study, time_call(lambda: study(y[:1]))[1]
    calls = [functools.partial(batch, y) for batch, _ in batches.values()]
    seconds = best_seconds_in_turn(calls, rounds)

    rows = []
    for (solver, (batch, compiling)), time in zip(batches.items(), seconds, strict=True):
        x, success, evaluations = map(np.asarray, batch(y))
        misses = np.abs(x) - np.abs(solutions)  # The sign of a peak's width has no effect.
        errors = np.linalg.norm(misses, axis=1) / np.linalg.norm(solutions, axis=1)
        rows.append(
            {
                "Curve": family.name,
                "Solver": solver,
                "Time, s": time,
                "Speed-up": seconds[0] / time,
                "Compiling, s": compiling,
                "Successes": int(success.sum()),
                "Within 1e-6": int(np.sum(errors <= 1e-6)),
                "Median error": float(np.median(errors)),
                "Mean evaluations": float(evaluations.mean()),
                "Most evaluations": int(evaluations.max()),
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=10_000)
    fits = parser.parse_args().fits
    jax.config.update("jax_enable_x64", True)
    print(f"{fits:,} fits, float64, best of 3\n")
    rows = [row for family in FAMILIES for row in compare(family, fits, rounds=3)]
    publish(rows, RESULTS / "curve_fits.csv")


if __name__ == "__main__":
    main()
