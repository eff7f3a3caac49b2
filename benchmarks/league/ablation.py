"""What nonmonotonicity buys: the default method with each reference value, by counts.

python -m benchmarks.league.ablation
"""

import argparse
import csv
import dataclasses
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxtr
from benchmarks.league.jax_solvers import Jaxtr
from benchmarks.league.problems import cutest_task, listings
from benchmarks.league.rules import GTOL, Task
from benchmarks.tabulating import RESULTS, Row, captioned, save_environment, saved_environment
from jaxtr import parts
from jaxtr.methods._auto import DENSE_UP_TO, Auto


def _references(default: Any) -> dict[str, Any]:
    return {
        "monotone": parts.Monotone(),
        "smoothed (the default)": default,
        "max": parts.Max(),
        "convex": parts.Convex(0.5),
        "extended": parts.Extended(0.5),
        "average": parts.Average(0.85),
        "relaxed": parts.Relaxed(parts.Convex(0.5)),
    }


class _AllStates(NamedTuple):
    level: jax.Array
    states: list[Any]


@parts.part
class _OneOf:
    """Runs every rule and reports the chosen one, so that a problem is compiled only once."""

    rules: list[Any]
    choice: jax.Array

    def init(self, f: jax.Array) -> _AllStates:
        return self._chosen([rule.init(f) for rule in self.rules])

    def update(self, state: _AllStates, f: jax.Array) -> _AllStates:
        pairs = zip(self.rules, state.states, strict=True)
        return self._chosen([rule.update(state, f) for rule, state in pairs])

    def _chosen(self, states: list[Any]) -> _AllStates:
        return _AllStates(jnp.stack([s.level for s in states])[self.choice.astype(int)], states)


@parts.part
class _AutoWith(Auto):
    choice: float = 0.0

    def choose(self, *problem: Any) -> jaxtr.TrustRegion:
        method = Auto().choose(*problem)
        rules = list(_references(method.reference).values())
        return dataclasses.replace(method, reference=_OneOf(rules, self.choice))


def _evaluations(task: Task) -> list[int | None]:
    """For each reference, the evaluations that solved the task within its budget, if they did."""
    judge, found = Jaxtr("auto", "auto"), []

    def stop(state: jaxtr.State) -> jax.Array:
        return (jnp.abs(state.grad).max() <= GTOL) | judge.is_spent(task, state.nfev, state.nhev)

    for choice in range(len(_references(None))):
        result = jaxtr.minimize(
            task.fun, task.x0, method=_AutoWith(choice=float(choice)), stop=stop
        )
        nfev, nhev, nit = int(result.nfev), int(result.nhev), int(result.nit)
        within = judge.budget_for(task, nhev, nit).left(nfev, nhev) >= 0
        found.append(nfev if within and np.abs(result.grad).max() <= GTOL else None)
    return found


def summarise(runs: dict[str, list[int | None]]) -> list[Row]:
    def row_of(index: int, label: str) -> Row:
        ratios = {name: row[index] / row[0] for name, row in runs.items() if row[index] and row[0]}
        small = {name for name in ratios if listings()[name].n <= DENSE_UP_TO}
        groups = {f"n ≤ {DENSE_UP_TO}": small, f"n > {DENSE_UP_TO}": ratios.keys() - small}
        return {
            "Reference value": label,
            f"Solved, of {len(runs)}": sum(row[index] is not None for row in runs.values()),
            **{
                f"Evaluations, {title}": f"{statistics.geometric_mean(map(ratios.get, names)):.2f}"
                if names
                else None
                for title, names in groups.items()
            },
            "Problems with fewer": sum(ratio < 1 for ratio in ratios.values()),
            "Problems with more": sum(ratio > 1 for ratio in ratios.values()),
        }

    return [row_of(index, label) for index, label in enumerate(_references(None))]


def read(path: Path) -> dict[str, list[int | None]]:
    with path.open(newline="", encoding="utf-8") as file:
        _, *lines = csv.reader(file)
    return {name: [int(count) if count else None for count in counts] for name, *counts in lines}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, metavar="K", help="every K-th problem")
    parser.add_argument("--output", type=Path, default=RESULTS / "league" / "ablation.csv")
    options = parser.parse_args()
    if options.every < 1:
        parser.error(f"--every must be 1 or more, got {options.every}.")
    names, path = list(listings())[:: options.every], options.output
    runs = {name: _evaluations(cutest_task(name)) for name in tqdm(names)}
    save_environment(path)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["problem", *_references(None)])
        writer.writerows([name, *counts] for name, counts in runs.items())
    print(captioned(summarise(runs), saved_environment(path)))


if __name__ == "__main__":
    main()
