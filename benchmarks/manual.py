"""Fill the manual's tables from the saved results: `python -m benchmarks.manual`.

A page holds a table between `<!-- table NAME -->` and `<!-- end -->`. Nothing is measured here.
"""

import re
from pathlib import Path

from benchmarks import bounded
from benchmarks.league import ablation
from benchmarks.league import records as league_records
from benchmarks.league import report as league_report
from benchmarks.models import report as models_report
from benchmarks.papers import saved as papers
from benchmarks.tabulating import RESULTS, captioned, read_published, saved_environment

DOCS = Path(__file__).parents[1] / "docs"
_PLACE = re.compile(r"<!-- table (.+?) -->\n.*?<!-- end -->", re.DOTALL)


def filled(page: str) -> str:
    """The text of a page, with each table as the saved results give it."""
    return _PLACE.sub(lambda m: f"<!-- table {m[1]} -->\n\n{_table(m[1])}\n\n<!-- end -->", page)


def _table(name: str) -> str:
    """NAME is a CSV file in `RESULTS` without its ending, or `paper: title` for a paper's table."""
    paper, _, title = name.partition(": ")
    if title == "machine":
        return f"*{saved_environment(papers.RESULTS / f'{paper}.csv')}*"
    if title:
        return papers.summary_of(paper).sections()[title]
    path = RESULTS / f"{name}.csv"
    if name.startswith("models/"):
        return captioned(models_report.headline(models_report.read(path)), saved_environment(path))
    if name.startswith("league/cutest"):
        return league_report.manual_entry(path)
    if name == "league/ablation":
        return captioned(ablation.summarise(ablation.read(path)), saved_environment(path))
    if name == "bounded":
        rows = bounded.summarise(league_records.read_records(path))
        return captioned(rows, saved_environment(path))
    return captioned(*read_published(path))


def main() -> None:
    for page in sorted(DOCS.rglob("*.md")):
        before = page.read_text("utf-8")
        if (after := filled(before)) != before:
            page.write_text(after, "utf-8")
            print(f"Updated {page}")


if __name__ == "__main__":
    main()
