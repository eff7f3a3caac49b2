"""Measured results set against a paper: tables to read, and criteria that are met or missed."""

import dataclasses
from typing import NamedTuple

from benchmarks.papers.cases import Row
from benchmarks.tabulating import markdown_table


class Check(NamedTuple):
    criterion: str
    measured: str
    is_met: bool


@dataclasses.dataclass(frozen=True)
class Summary:
    tables: dict[str, list[Row]]
    checks: list[Check]

    def sections(self) -> dict[str, str]:
        """The tables and the verdicts on the criteria, as Markdown, by title."""
        verdicts = [
            {"Criterion": criterion, "Measured": measured, "Verdict": "met" if met else "MISSED"}
            for criterion, measured, met in self.checks
        ]
        tables = self.tables | {"Criteria": verdicts}
        return {title: markdown_table(rows) for title, rows in tables.items() if rows}

    def __str__(self) -> str:
        return "\n\n".join(f"## {title}\n\n{table}" for title, table in self.sections().items())


def is_solved(row: Row) -> bool:
    return row["outcome"] == "solved"


def by_method(rows: list[Row]) -> dict[str, list[Row]]:
    labels = dict.fromkeys(row["method"] for row in rows)
    return {label: [row for row in rows if row["method"] == label] for label in labels}


def deviation(row: Row) -> float:
    """How far our iterations are from the published ones, as a fraction of those."""
    return abs(int(row["ni"]) / int(row["published_ni"]) - 1)


def check_deviation(criterion: str, rows: list[Row], allowed: float) -> Check:
    worst = max(rows, key=deviation)
    where = f"{worst['method']} on {worst['problem']}, n = {worst['n']}"
    return Check(
        f"{criterion}: iterations within {allowed:.0%}",
        f"worst {deviation(worst):.1%} ({where})",
        deviation(worst) <= allowed,
    )


def failures(rows: list[Row]) -> list[Row]:
    """One line for each problem that some method did not solve."""
    found: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        if not is_solved(row):
            note = f"{row['method']} ({row['outcome']})"
            found.setdefault((row["problem"], row["n"]), []).append(note)
    return [
        {"Problem": problem, "n": n, "Not solved by": ", ".join(notes)}
        for (problem, n), notes in found.items()
    ]
