"""One run of a batch, in the stages that a scheduler puts together."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxtr.algebra.layout import PyTree, Static
from jaxtr.core.objective import Objective
from jaxtr.core.result import Result
from jaxtr.driver import inputs, tracing
from jaxtr.driver.running import Run, Settings, begin, with_derivatives
from jaxtr.studies.batch.rows import Rows, SharedArgs
from jaxtr.xla import jaxprs


class Shared(NamedTuple):
    """What all runs have in common, ready to cross `jit`."""

    args: SharedArgs
    has_aux: Static
    settings: Settings


@dataclasses.dataclass
class Problem:
    """Inside `jit`: the objective and settings, which make a run of any row."""

    fun: Callable[..., Any]
    shared: Shared

    def begin(self, row: Rows) -> Run:
        return begin(*self._trace(row), self.shared.settings)

    def solve(self, row: Rows) -> Result:
        run = self.begin(row)
        return run.result(*run.iterate())

    def with_derivatives(self, row: Rows, result: Result) -> Result:
        return with_derivatives(result, *self._trace(row), self.shared.settings)

    def _trace(self, row: Rows) -> tuple[Objective, PyTree]:
        x0, args = inputs.traced_parameters(row.x0), self.shared.args.joined(row)
        return tracing.trace(self.fun, x0, args, self.shared.has_aux.content), x0


def calls_host(jaxpr: Any) -> bool:
    return any("callback" in equation.primitive.name for equation in jaxprs.equations(jaxpr))


def first_row(rows: Rows) -> Rows:
    return jax.tree.map(lambda leaf: leaf[0], rows)
