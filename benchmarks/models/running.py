"""Take the chosen measures on the chosen models."""

import functools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from tqdm import tqdm

from benchmarks.models.catalogue import MODELS, Model
from benchmarks.models.counting import Counter
from benchmarks.models.records import Record
from benchmarks.models.report import MEASURES
from benchmarks.models.solving import Bench, can_run, conditions_for
from benchmarks.models.timing import new_processes, seconds_for_first_call, seconds_once_compiled

# "work" is last because it clears JAX's caches, and with them the compiled default call.
_COUNTS = {"end": Counter.work_to_end, "basins": Counter.good_ends, "work": Counter.work_to_target}


class Plan(NamedTuple):
    measures: Collection[str]
    solvers: Sequence[str]

    def entrants(self, measure: str, model: Model) -> list[str]:
        """The chosen solvers and the measure's baseline, if the measure was chosen."""
        if measure not in self.measures:
            return []
        names = dict.fromkeys([*self.solvers, MEASURES[measure].baseline])
        return [name for name in names if name and can_run(name, model)]


def measure_models(names: Sequence[str], plan: Plan, workers: int) -> Iterator[list[Record]]:
    """Yield records a model at a time. Counts are taken side by side; timings then run alone."""
    progress = functools.partial(tqdm, total=len(names), unit="model")
    if _COUNTS.keys() & plan.measures:
        count = functools.partial(_count, plan)
        if min(workers, len(names)) > 1:
            with new_processes(workers) as pool:
                yield from progress(pool.map(count, names), desc="Counting")
        else:
            yield from progress(map(count, names), desc="Counting")
    if set(plan.measures) - _COUNTS.keys():
        yield from progress((_time(plan, name) for name in names), desc="Timing")


def _count(plan: Plan, name: str) -> list[Record]:
    model = MODELS[name]()
    with conditions_for(model):
        counter = Counter(Bench(model))
        return [
            record
            for measure, take in _COUNTS.items()
            for solver in plan.entrants(measure, model)
            for record in take(counter, solver)
        ]


def _time(plan: Plan, name: str) -> list[Record]:
    model = MODELS[name]()
    records = [seconds_for_first_call(model, solver) for solver in plan.entrants("first", model)]
    with conditions_for(model):
        return records + seconds_once_compiled(Bench(model), plan.entrants("compiled", model))
