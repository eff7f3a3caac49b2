"""Correct digits on NIST's 27 nonlinear regression data sets, from both starts.

Run `python -m benchmarks.nist FOLDER`, where FOLDER holds the .dat files. jaxtr runs at its default
settings. `--peers` adds SciPy at its defaults and optimistix's Levenberg-Marquardt at 1e-8.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxtr
from benchmarks.nist_problems import MODELS, DataSet, digits, read
from benchmarks.tabulating import RESULTS, Row, publish


def by_scipy(data: DataSet, start: np.ndarray) -> np.ndarray:
    residual = jax.jit(data.residual)
    with np.errstate(all="ignore"):
        return scipy.optimize.least_squares(lambda b: np.array(residual(b, *data.args)), start).x


@functools.partial(jax.jit, static_argnums=0)
def by_optimistix(residual: Any, start: jax.Array, args: tuple) -> jax.Array:
    import optimistix

    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    return optimistix.least_squares(
        lambda b, args: residual(b, *args), solver, start, args, max_steps=20_000, throw=False
    ).value


def run(data: DataSet, start: int, peers: bool) -> Row:
    x0 = data.starts[start - 1]
    result = jaxtr.least_squares(data.residual, x0, data.args)
    errors = jaxtr.standard_errors(data.residual, result.x, data.args)
    row = {
        "Data set": data.name,
        "Start": start,
        "Status": jaxtr.Status(int(result.status)).name.lower(),
        "Evaluations": int(result.nfev),
        "Digits": digits(result.x, data.certified),
        "Digits of the errors": digits(errors, data.certified_errors),
    }
    if peers:
        row["SciPy's digits"] = digits(by_scipy(data, x0), data.certified)
        found = by_optimistix(data.residual, x0, data.args)
        row["optimistix's digits"] = digits(found, data.certified)
    return row


def summarise(rows: list[Any]) -> list[Row]:
    goals = {
        "Digits": ("jaxtr, parameters", 6),
        "Digits of the errors": ("jaxtr, standard errors", 4),
        "SciPy's digits": ("SciPy, parameters", 6),
        "optimistix's digits": ("optimistix, parameters", 6),
    }
    return [
        {
            "Quantity": label,
            "Digits wanted": wanted,
            "Runs that match": f"{sum(row[column] >= wanted for row in rows)} of {len(rows)}",
            "Median digits": float(np.median([row[column] for row in rows])),
            "Fewest digits": min(row[column] for row in rows),
        }
        for column, (label, wanted) in goals.items()
        if column in rows[0]
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NIST's .dat files")
    parser.add_argument("--peers", action="store_true", help="also run SciPy and optimistix")
    options = parser.parse_args()
    paths = [options.folder / f"{name}.dat" for name in MODELS]
    if missing := [path.name for path in paths if not path.is_file()]:
        parser.error(f"{options.folder} lacks {', '.join(missing)}.")
    jax.config.update("jax_enable_x64", True)
    rows = [run(data, start, options.peers) for data in map(read, paths) for start in (1, 2)]
    publish(rows, RESULTS / "nist.csv")
    publish(summarise(rows), RESULTS / "nist_summary.csv")


if __name__ == "__main__":
    main()
