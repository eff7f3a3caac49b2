"""The search for the λ at which the step −(B + λI)⁻¹g fits the radius, for B = JᵀJ."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.xla import flow

_CLOSE = 0.8  # A length within this factor of the radius is as good as one on the boundary.
_MOST_FACTORISATIONS = 20  # Bisection over all of float64's digits takes about ten.
_DEEPEST_CUT = 1e-3  # Of the upper bound on λ, while there is no lower one.


class _Search(NamedTuple):
    damping: Array  # The next λ to try, or the last one tried once the search is over.
    low: Array  # Negative until some λ has proved too small.
    high: Array
    step: Array
    rounds: Array
    goes_on: Array


def find_damping(
    solve: Callable[[Array], tuple[Array, Callable[[], Array]]],
    grad: Array,
    radius: Array,
    first: Array,
) -> tuple[Array, Array]:
    """λ and its step d, by Newton's method on 1/‖d(λ)‖ from `first`, within a bracket.

    `solve(λ)` returns d, which is NaN if λ is too small to factorise, and () -> dᵀ(B + λI)⁻¹d.
    """

    def refine(search: _Search) -> _Search:
        damping, low, high, _, count, _ = search
        step, decay = solve(damping)
        length = vectors.norm(step)
        is_short = length <= radius
        low, high = jnp.where(is_short, low, damping), jnp.where(is_short, damping, high)
        is_long_enough = (length >= _CLOSE * radius) | (damping == 0) | (low >= _CLOSE * high)
        done = ((_CLOSE * length <= radius) & is_long_enough) | (count >= _MOST_FACTORISATIONS)

        def following() -> Array:
            guess = jnp.maximum(damping + (length / radius - 1) * (length / decay() * length), 0)
            halved = jnp.maximum(
                jnp.sqrt(jnp.maximum(low, 0)) * jnp.sqrt(high), _DEEPEST_CUT * high
            )
            guess = jnp.where((guess > low) & (guess < high), guess, halved)
            return jnp.where(count + 1 >= _MOST_FACTORISATIONS, high, guess)

        return _Search(
            flow.cond(done, lambda: damping, following), low, high, step, count + 1, ~done
        )

    high = vectors.quotient(vectors.norm(grad), radius)  # No step is too long with this λ.
    blank = jnp.zeros_like(grad), jnp.zeros((), jnp.int32)
    start = _Search(jnp.minimum(first, high), -jnp.ones_like(high), high, *blank, high > 0)
    found = flow.while_loop(lambda search: search.goes_on, refine, start)
    return found.damping, found.step
