"""FTRB's acceptance rule: a gradient filter, Barzilai-Borwein points and a line search."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Scalar, Vector
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Iterate, Step, Trial, Verdict
from jaxtr.core.ranges import check_count, check_order, check_range
from jaxtr.core.stepping.trial import padding
from jaxtr.parts import backtracking
from jaxtr.parts.backtracking import LineState
from jaxtr.parts.models import ring


class FilterState(NamedTuple):
    entries: Vector  # For each stored gradient h, a row |h| + τ1‖h‖.
    used: Array


@part
class Filter:
    """Remembers gradients, and accepts one that beats each of them in some component.

    g is acceptable if every stored h has a j with |g_j| + τ2‖g‖ ≤ |h_j| + τ1‖h‖. Adding g deletes
    each h with |g_j| + τ1‖g‖ ≤ |h_j| + τ1‖h‖ for all j. A gradient for which there would be no room
    is refused. Saeidian and Arzani do not state their rule: this is a reconstruction, after Fatemi
    and Mahdavi-Amiri (2012).

    Attributes:
        capacity: The most gradients to hold.
        tau1, tau2: τ1·√n and τ2·√n.
    """

    capacity: int = static(20)
    tau1: Scalar = 0.1
    tau2: Scalar = 0.5

    def validate(self) -> None:
        check_count(self, 1, "capacity")
        check_range(self, "[0, 1)", "tau1", "tau2")
        check_order(self, "tau1", "tau2")

    def init(self, x: Vector) -> FilterState:
        return FilterState(ring.allocate(self.capacity, x), jnp.zeros(self.capacity, bool))

    def offer(self, state: FilterState, at: Iterate, eligible: Array) -> tuple[Array, FilterState]:
        """Whether an eligible point is accepted, and the filter with it added if so."""
        margin = at.grad_norm / vectors.size(at.x) ** 0.5
        entry, strict = (
            jax.tree.map(lambda g, tau=tau: jnp.abs(g) + tau * margin, at.grad)
            for tau in (self.tau1, self.tau2)
        )

        def compare(row: Vector) -> tuple[Array, Array]:
            beaten = vectors.any_of(jax.tree.map(jnp.less_equal, strict, row))
            return beaten, vectors.any_of(jax.tree.map(jnp.greater, entry, row))

        beaten, survives = jax.vmap(compare)(state.entries)
        kept = state.used & survives
        accepted = eligible & jnp.all(beaten | ~state.used) & ~jnp.all(kept)
        slot = jnp.argmin(kept)
        used = jnp.where(accepted, kept.at[slot].set(True), state.used)
        return accepted, FilterState(ring.write(state.entries, slot, entry, accepted), used)


class Tally(NamedTuple):
    """How each iterate was found, and the counts that the paper's nf and ng need."""

    by_filter: Array
    by_decrease: Array
    by_line_search: Array
    at_bb_point: Array  # Those of the first two kinds that were Barzilai-Borwein points.
    gradients_used: Array  # The start included. A rejected trial's gradient goes unused.
    repeats: Array  # Evaluations of x + d that a line search made for a second time.


class SearchState(NamedTuple):
    filter: FilterState
    ceiling: Array  # f_0: the filter takes no point above it.
    line: LineState
    point: Array  # The index i of the next tentative point z_i; 0 during the line search.
    target: Vector  # z_i − x.
    last_offset: Vector  # z_{i−1} − x.
    last_change: Vector  # g(z_{i−1}) − g(x).
    farthest: Array
    tally: Tally


@part
class FilterSearch:
    """Follow a successful trust-region step d with up to `points` tentative points.

    z_1 = x + d, and z_{i+1} = z_i − α·g(z_i) with the Barzilai-Borwein length α = sᵀy/yᵀy, kept in
    [1e-6, 1e6]. The first z_i is taken that the filter accepts or that has
    f(z_i) ≤ reference − decrease·max_{h≤i}‖z_h − x‖. If there is none, an Armijo search against the
    reference backtracks along d. After Saeidian and Arzani.
    """

    threshold: Scalar = 0.1
    points: int = static(5)
    decrease: Scalar = 1e-4
    armijo: Scalar = 1e-4
    filter: Filter = Filter()

    def validate(self) -> None:
        check_range(self, "(0, 1)", "threshold", "armijo")
        check_range(self, "(0, inf)", "decrease")
        check_count(self, 1, "points")
        self.filter.validate()

    def init(self, at: Iterate) -> SearchState:
        zero, origin = jnp.zeros((), jnp.int32), vectors.zeros_like(at.x)
        return SearchState(
            filter=self.filter.init(at.x),
            ceiling=at.value,
            line=backtracking.no_line(at),
            point=zero + 1,
            target=origin,
            last_offset=origin,
            last_change=origin,
            farthest=jnp.zeros_like(at.grad_norm),
            tally=Tally(zero, zero, zero, zero, zero + 1, zero),
        )

    def propose(self, state: SearchState, solve: Callable[[Array], Step]) -> Step:
        along = backtracking.step_along(state.line)
        own = along._replace(vector=vectors.select(state.point > 1, state.target, along.vector))
        return backtracking.own_or_solved(own, state.point != 1, solve)

    def judge(self, state: SearchState, trial: Trial) -> tuple[Verdict, SearchState]:
        opening, searching = state.point == 1, state.point == 0
        line = vectors.select(opening, backtracking.line_of(trial), state.line)
        successful = line.ratio >= self.threshold
        tentative = successful & ~searching & trial.finite

        value = trial.new.value
        farthest = jnp.maximum(jnp.where(opening, 0, state.farthest), vectors.norm(trial.s))
        eligible = tentative & (value <= state.ceiling)
        by_filter, entries = self.filter.offer(state.filter, trial.new, eligible)
        bound = trial.reference - self.decrease * farthest + padding(trial.old.value)
        by_decrease = tentative & ~by_filter & (value <= bound)
        by_line = searching & backtracking.meets_armijo(line, trial, trial.reference, self.armijo)

        accepted = by_filter | by_decrease | by_line
        concluded = accepted | ~successful | (searching & backtracking.is_exhausted(line))
        point = jnp.where(tentative & (state.point < self.points), state.point + 1, 0)
        repeat = searching & (line.fraction == 1)
        events = Tally(
            by_filter=by_filter,
            by_decrease=by_decrease,
            by_line_search=by_line,
            at_bb_point=accepted & (state.point > 1),
            gradients_used=(successful & ~searching) | (by_line & ~repeat),
            repeats=repeat,
        )
        verdict = Verdict(accepted, concluded, successful & accepted, line.ratio, line.length)
        return verdict, SearchState(
            filter=entries,
            ceiling=state.ceiling,
            line=line._replace(fraction=jnp.where(searching, line.fraction / 2, line.fraction)),
            point=jnp.where(concluded, 1, point),
            target=_barzilai_borwein_point(state, trial, opening),
            last_offset=trial.s,
            last_change=trial.y,
            farthest=farthest,
            tally=jax.tree.map(lambda n, event: n + event.astype(n.dtype), state.tally, events),
        )


def _barzilai_borwein_point(state: SearchState, trial: Trial, opening: Array) -> Vector:
    s = vectors.select(opening, trial.s, vectors.minus(trial.s, state.last_offset))
    y = vectors.select(opening, trial.y, vectors.minus(trial.y, state.last_change))
    curvature = vectors.dot(s, y)
    alpha = jnp.where(
        curvature > 0,
        vectors.quotient(curvature, vectors.dot(y, y)),
        vectors.quotient(vectors.norm(s), trial.new.grad_norm),
    )
    return vectors.axpy(-jnp.clip(alpha, 1e-6, 1e6), trial.new.grad, trial.s)
