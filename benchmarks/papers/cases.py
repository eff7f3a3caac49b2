"""Each paper's list of problems, and the counts that it published."""

import csv
import dataclasses
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp

from benchmarks import cutest
from jaxtr import problems

DATA = Path(__file__).parent / "data"

# One run, as a line of a CSV file.
Row = dict[str, str]
RunKey = tuple[str, int, str]


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem of a paper's list, and where it is defined."""

    problem: str
    n: int
    library: str
    name: str
    arguments: str

    def load(self) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
        """The objective and the start."""
        if self.library == "jaxtr":
            problem = problems.get(self.name, self.n)
            return problem.fun, jnp.asarray(problem.x0)
        pairs = (argument.split("=") for argument in self.arguments.split())
        fun, x0 = cutest.load(self.name, **{key: int(value) for key, value in pairs})
        if x0.shape != (self.n,):
            raise ValueError(f"{self.problem} should have n = {self.n}; sif2jax gave {x0.shape}.")
        return fun, x0


def read_rows(path: Path) -> list[Row]:
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def key_of(row: Row) -> RunKey:
    return row["problem"], int(row["n"]), row["method"]


def cases_of(paper: str) -> list[Case]:
    """The paper's list, without the problems of which no definition is known."""
    return [
        Case(row["problem"], int(row["n"]), row["library"], row["name"], row["arguments"])
        for row in read_rows(DATA / f"{paper}_problems.csv")
        if row["library"]
    ]


def published_by(paper: str) -> dict[RunKey, Row]:
    """The paper's table of counts; empty if it gives only profiles."""
    path = DATA / f"{paper}_published.csv"
    return {key_of(row): row for row in read_rows(path)} if path.exists() else {}
