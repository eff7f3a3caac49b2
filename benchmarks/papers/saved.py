"""The four experiments by name, and their saved results."""

import functools
from pathlib import Path

from benchmarks.papers import atrn, ftrb, nmtrn, nntr
from benchmarks.papers.cases import read_rows
from benchmarks.papers.summary import Summary

EXPERIMENTS = {paper.EXPERIMENT.name: paper.EXPERIMENT for paper in (nmtrn, atrn, nntr, ftrb)}
RESULTS = Path(__file__).parent / "results"


@functools.cache
def summary_of(paper: str) -> Summary:
    return EXPERIMENTS[paper].summarise(read_rows(RESULTS / f"{paper}.csv"))
