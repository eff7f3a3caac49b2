"""One figure of one solver on one model."""

import math
from typing import NamedTuple

from benchmarks.models.catalogue import Model
from benchmarks.models.solving import End


class Record(NamedTuple):
    measure: str
    model: str
    n: int
    solver: str
    figure: float  # Work, good ends or seconds. After a miss, what was spent in vain.
    is_miss: bool
    note: str
    threshold: float  # The target f, the good minimum's f, or gtol.
    value: float = math.nan
    max_abs_grad: float = math.nan
    nfev: int = 0
    nhev: int = 0


def record_of(
    measure: str,
    model: Model,
    solver: str,
    end: End,
    figure: float,
    *,
    is_miss: bool = False,
    note: str = "",
    threshold: float = math.nan,
) -> Record:
    facts = (end.value, end.max_abs_grad, end.nfev, end.nhev)
    return Record(measure, model.name, end.x.size, solver, figure, is_miss, note, threshold, *facts)
