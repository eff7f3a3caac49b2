"""One CSV row a run, saved as it ends so that a benchmark can resume."""

import csv
import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple


class Record(NamedTuple):
    problem: str
    n: int
    solver: str
    ending: str  # "solved", "stopped short", "non-finite", "budget", "time cap" or "error: ...".
    value: float = math.nan
    max_abs_grad: float = math.nan
    target: float = math.nan
    nfev: int = 0
    njev: int = 0
    nhev: int = 0
    nit: int = 0
    seconds: float = math.nan
    compile_seconds: float = math.nan
    peak_bytes: int = 0
    memory_source: str = ""

    @property
    def solved(self) -> bool:
        return self.ending == "solved"

    @property
    def work(self) -> int:
        """Evaluations plus Hessian-vector products."""
        return self.nfev + self.nhev


def are_timed(records: Iterable[Record]) -> bool:
    """Whether every solved run has a time, so that times can be compared."""
    return not any(record.solved and math.isnan(record.seconds) for record in records)


def read_records(path: Path) -> list[Record]:
    if not path.exists():
        return []
    types = Record.__annotations__
    with path.open(newline="", encoding="utf-8") as file:
        return [
            Record(**{field: types[field](text) for field, text in row.items()})
            for row in csv.DictReader(file)
        ]


def write_records(path: Path, records: Iterable[Record]) -> None:
    """Replace the file in one move, so that an interruption cannot leave half a row."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".partial")
    with draft.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([Record._fields, *records])
    draft.replace(path)
