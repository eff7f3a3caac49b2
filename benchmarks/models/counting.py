"""The measures that count: work to a target, work to the end, and good ends."""

import functools
import math

from benchmarks.league.rules import DENSE_SIZE_LIMIT
from benchmarks.models.catalogue import Kind
from benchmarks.models.records import Record, record_of
from benchmarks.models.solving import OPTAX, PEERS, SCIPY, WORK_LIMIT, Bench, End, Rule

# The share of the whole decrease that may be left undone.
TOLERANCES = {"float32": 1e-4, "float64": 1e-8}
REFERENCE_EVALUATIONS = 300
STARTS = 32
# Above float32's rounding, and a tenth of the gap between the two best fits to the irises.
SAME_MINIMUM = 1e-4
# optax has no stop test, and at rounding level it can wander for ever.
PATIENCE, LEAST_LIMIT = 5, 1_000


class Counter:
    """Takes these measures on one model, sharing the runs that they have in common."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.model = bench, bench.model
        self._ends: dict[str, End] = {}

    def work_to_target(self, solver: str) -> list[Record]:
        lowest, basin = self._lowest_value, self._basin(solver)
        if basin == "lower basin":
            lowest = self._refined(self._end(solver))
        start_value, _ = self.bench.evaluate(self.bench.x0)
        target = lowest + TOLERANCES[self.model.dtype] * (start_value - lowest)
        end = self.bench.run(solver, Rule(target=target))
        is_miss = end.status != "reached"
        note = basin or (end.status if is_miss else "")
        details = {"is_miss": is_miss, "note": note, "threshold": target}
        return [record_of("work", self.model, solver, end, end.work, **details)]

    def work_to_end(self, solver: str) -> list[Record]:
        if self.model.kind is Kind.NO_END:
            return []
        end = self._end(solver)
        status = "stopped" if end.status == "reached" else end.status  # The gradient was zero.
        note = ", ".join(filter(None, [status, self._basin(solver)]))
        return [record_of("end", self.model, solver, end, end.work, note=note)]

    def good_ends(self, solver: str) -> list[Record]:
        if self.model.kind is not Kind.MANY_BASINS:
            return []
        good_value = self.bench.run(SCIPY, Rule(), self.model.ideal_start).value
        if solver in PEERS:
            run = functools.partial(self.bench.run, solver, Rule(limit=LEAST_LIMIT))
        else:
            run = functools.partial(self.bench.run_default, solver)
        count = sum(is_same_minimum(run(x0).value, good_value) for x0 in self.model.starts(STARTS))
        size = self.bench.x0.size
        return [Record("basins", self.model.name, size, solver, count, False, "", good_value)]

    def _end(self, solver: str) -> End:
        """The run from the first start: jaxtr's default call, or a peer with no tolerance."""
        if solver not in self._ends:
            if solver not in PEERS:
                self._ends[solver] = self.bench.run_default(solver)
            elif solver == SCIPY:
                self._ends[solver] = self.bench.run(solver, Rule())
            else:
                limit = min(max(PATIENCE * self._end(SCIPY).work, LEAST_LIMIT), WORK_LIMIT)
                self._ends[solver] = self.bench.run(solver, Rule(limit=limit))
        return self._ends[solver]

    @functools.cached_property
    def _lowest_value(self) -> float:
        """f*, from the peers alone: the bottom of the basin in which SciPy ends."""
        if self.model.kind is Kind.NO_END:
            return self.bench.run(OPTAX, Rule(limit=REFERENCE_EVALUATIONS)).value
        bottom = self._refined(self._end(SCIPY))
        values = [self._end(peer).value for peer in PEERS]
        return min([bottom, *(value for value in values if is_same_minimum(value, bottom))])

    def _refined(self, end: End) -> float:
        """The value that SciPy reaches from an end, by Newton steps if L-BFGS-B does not finish."""
        if end.status != "work limit":
            end = self.bench.run(SCIPY, Rule(), end.x)
        if end.status == "work limit":
            is_small = end.x.size <= DENSE_SIZE_LIMIT
            newton = "scipy.trust-exact" if is_small else "scipy.trust-ncg"
            end = self.bench.run(newton, Rule(limit=50), end.x)
        return end.value

    def _basin(self, solver: str) -> str:
        """Where the solver ends, if not in SciPy's basin."""
        if self.model.kind is Kind.NO_END:
            return ""
        end = self._end(solver)
        if end.status in ("work limit", "step limit", "non-finite"):
            return ""
        if is_same_minimum(end.value, self._lowest_value):
            return ""
        bottom = self._refined(end)  # Tells a run that stopped early from one that went elsewhere.
        if math.isnan(bottom) or is_same_minimum(bottom, self._lowest_value):
            return ""
        return "lower basin" if bottom < self._lowest_value else "higher basin"


def is_same_minimum(value: float, minimum: float) -> bool:
    """Two-sided, as a mixture that collapses onto a point is lower than the good fit."""
    return abs(value - minimum) <= SAME_MINIMUM * max(1, abs(minimum))
