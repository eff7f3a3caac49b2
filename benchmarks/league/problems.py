"""The 177 CUTEst problems."""

import csv
import functools
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import cutest
from benchmarks.league.rules import Task

HALVES = ("tune", "confirm")


class Listing(NamedTuple):
    n: int
    lowest_f_seen: float  # By any solver in earlier runs; no proof of a global minimum.
    half: str


@functools.cache
def listings() -> dict[str, Listing]:
    """The problems by name. Rows 0, 2, 4, ... are for tuning, the others for confirming."""
    with Path(__file__).with_name("problems.csv").open(newline="") as file:
        return {
            row["name"]: Listing(int(row["n"]), float(row["lowest_f_seen"]), HALVES[index % 2])
            for index, row in enumerate(csv.DictReader(file))
        }


def cutest_task(name: str, seed: int | None = None) -> Task:
    """Load one problem, from a perturbed start if there is a seed."""
    fun, x0 = cutest.load(name)
    if x0.size != listings()[name].n:
        raise ValueError(
            f"{name} has {x0.size} variables, not {listings()[name].n}: check sif2jax."
        )
    return Task(name, fun, perturb(x0, name, seed))


def perturb(x0: Any, name: str, seed: int | None) -> Any:
    """Add normal noise: 5% of each component, which respects its scale, or 0.01 to a zero."""
    if seed is None:
        return x0
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])

    def perturb_leaf(leaf: jax.Array) -> jax.Array:
        start = np.asarray(leaf)
        spread = np.where(start == 0, 0.01, 0.05 * np.abs(start))
        return jnp.asarray(start + spread * random.standard_normal(start.shape), start.dtype)

    return jax.tree.map(perturb_leaf, x0)
