"""What a paper's experiment consists of."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
from matplotlib.figure import Figure

import jaxtr
from benchmarks.papers.cases import Row
from benchmarks.papers.summary import Summary


class Counts(NamedTuple):
    """Iterations, function values and gradients, as a paper counts them."""

    ni: int
    nf: int
    ng: int


def count_accepted_steps(state: jaxtr.State) -> Counts:
    """An iteration is an accepted step, and only accepted points need a gradient."""
    return Counts(ni=int(state.nit), nf=int(state.nfev), ng=int(state.nit) + 1)


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A paper's methods, stop test and counting rule, and how its results are presented.

    Attributes:
        name: Names the command, the data files and the results.
        methods: By the labels that the paper uses.
        tolerance: Gives, for n variables, the Euclidean norm of the gradient that counts as solved.
        is_at_limit: Whether a run has used up what the paper allows.
        count: The paper's counts for a finished run.
        summarise: Compares a full set of rows with the paper.
        draw: The figure for a full set of rows.
    """

    name: str
    methods: Mapping[str, jaxtr.TrustRegion]
    tolerance: Callable[[int], float]
    is_at_limit: Callable[[jaxtr.State], jax.Array]
    count: Callable[[jaxtr.State], Counts]
    summarise: Callable[[list[Row]], Summary]
    draw: Callable[[list[Row]], Figure]
