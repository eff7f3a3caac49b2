"""One run of a batch, in the stages that a scheduler puts together."""

import dataclasses
from typing import Any, NamedTuple

import jax

from jaxtr.algebra.layout import PyTree
from jaxtr.core.result import Result
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.settings import Settings
from jaxtr.driver.running import solving
from jaxtr.studies.batch import alarm
from jaxtr.studies.batch.rows import Rows


class Shared(NamedTuple):
    """What all runs have in common, ready to cross `jit`. Inside, it makes a run of any row."""

    problem: Problem  # Without its start, and without the data that differ from row to row.
    settings: Settings
    alarm: Any = None  # From `alarm.number_for`.

    def begin(self, row: Rows) -> solving.Run:
        run = solving.begin(self.of(row), self.settings)
        return run if self.alarm is None else alarm.heeded_by(run, self.alarm)

    def solve(self, row: Rows) -> Result:
        return self.begin(row).to_the_end()

    def finished(self, row: Rows, result: Result) -> Result:
        return solving.finished(result, self.of(row), self.settings)

    def of(self, row: Rows) -> Problem:
        return dataclasses.replace(self.problem, x0=row.x0, data=self.problem.data | row.args)


def first_row(rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], rows)
