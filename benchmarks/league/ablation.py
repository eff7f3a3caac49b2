"""What nonmonotonicity buys: the default method with each reference value, by counts.

python -m benchmarks.league.ablation
"""

import dataclasses
import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxtr
from benchmarks.league.jax_solvers import Jaxtr
from benchmarks.league.problems import cutest_task, listings
from benchmarks.league.rules import GTOL, Task
from benchmarks.tabulating import RESULTS, markdown_table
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


def main() -> None:
    runs = {name: _evaluations(cutest_task(name)) for name in tqdm(listings())}
    labels = list(_references(None))
    lines = [",".join(["problem", *labels])]
    lines += [",".join([name, *(str(count or "") for count in row)]) for name, row in runs.items()]
    (RESULTS / "league").mkdir(parents=True, exist_ok=True)
    (RESULTS / "league" / "ablation.csv").write_text("\n".join(lines) + "\n")

    def summary(index: int) -> dict[str, Any]:
        ratios = {name: row[index] / row[0] for name, row in runs.items() if row[index] and row[0]}
        dense = {name for name in ratios if listings()[name].n <= DENSE_UP_TO}
        return {
            "Reference": labels[index],
            f"Solved, of {len(runs)}": sum(row[index] is not None for row in runs.values()),
            f"Evaluations, n ≤ {DENSE_UP_TO}": statistics.geometric_mean(map(ratios.get, dense)),
            f"n > {DENSE_UP_TO}": statistics.geometric_mean(map(ratios.get, ratios.keys() - dense)),
            "Fewer": sum(ratio < 1 for ratio in ratios.values()),
            "More": sum(ratio > 1 for ratio in ratios.values()),
        }

    print(markdown_table([summary(index) for index in range(len(labels))]))


if __name__ == "__main__":
    main()
