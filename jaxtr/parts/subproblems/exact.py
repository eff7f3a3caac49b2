"""The global minimiser of a dense model within the region."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Scalar, matmul, quotient
from jaxtr.core.part import part
from jaxtr.core.protocols import Quadratic, Step
from jaxtr.core.ranges import check_range
from jaxtr.parts.subproblems.cholesky import diagonal, factorise
from jaxtr.xla import flow

_MAX_ITERATIONS = 60


class _Search(NamedTuple):
    shift: Array  # μ, the next to try.
    low: Array  # The right μ lies between these.
    high: Array
    u: Array  # The best step so far.
    z: Array  # An estimate of the lowest eigenvector.
    rounds: Array
    done: Array


@part
class Exact:
    """Solve (B + μI)d = −g with B + μI positive semidefinite and μ(Δ − ‖d‖) = 0.

    A safeguarded Newton iteration finds μ, as in Moré and Sorensen (1983). In the hard case, where
    g has no part along the lowest eigenvector, the step is extended along it to the boundary.

    Attributes:
        tolerance: The relative error allowed in a step to the boundary.
        defer_below: Where the negative curvature is less than this share of ‖B‖, extend the step
            only at a stationary point. A symmetry of f gives slightly negative curvatures that
            vanish at the minimiser, and following those to the boundary spoils fast convergence.
    """

    tolerance: Scalar = 1e-12
    defer_below: Scalar = 0.0

    def validate(self) -> None:
        check_range(self, "[0, 1)", "tolerance", "defer_below")

    def solve(self, quadratic: Quadratic, radius: Array, escape: Array | bool = False) -> Step:
        matrix, grad = quadratic.require("matrix", self)(), vectors.flatten(quadratic.at.grad)
        units = jnp.ones_like(grad) if quadratic.units is None else vectors.flatten(quadratic.units)
        if quadratic.at.free is not None:
            units *= vectors.flatten(quadratic.at.free)
        matrix, grad = units[:, None] * matrix * units[None, :], units * grad
        if quadratic.at.free is not None:  # A held variable must not make the matrix singular.
            held = jnp.where(units == 0, vectors.max_abs(matrix), 0)
            matrix += held[:, None] * jnp.eye(held.size, dtype=held.dtype)

        # On the unit ball, and with B and g of norm 1 at most, little can overflow.
        pull = vectors.scale(quotient(1, radius), grad)
        spread, force = jnp.max(matmul(jnp.abs(matrix), jnp.ones_like(grad))), vectors.norm(pull)
        size = jnp.maximum(spread, force)
        factor = quotient(1, size)
        u = self._on_unit_ball(
            factor * matrix, factor * pull, factor * spread, factor * force, radius > 0, escape
        )
        length = vectors.norm(u)
        d = radius / jnp.maximum(length, 1) * u
        slope = jnp.sum(grad * d)
        predicted = -slope - jnp.sum(d * matmul(matrix, d)) / 2
        vector = vectors.unflatten(units * d, quadratic.at.grad)
        return Step(vector, radius * jnp.minimum(length, 1), slope, predicted)

    def _on_unit_ball(
        self, b: Array, g: Array, spread: Array, force: Array, wanted: Array, escape: Array | bool
    ) -> Array:
        eps = float(jnp.finfo(g.dtype).eps)
        tolerance = jnp.maximum(self.tolerance, 8 * eps)
        # A smaller shift is lost in rounding, unless it falls on a variable with no curvature.
        floor = (
            2 * eps * jnp.clip(jnp.min(jnp.abs(diagonal(b))), jnp.minimum(force, spread), spread)
        )
        identity = jnp.eye(g.size, dtype=g.dtype)

        def refine(search: _Search) -> _Search:
            shift, low, high, _, z, rounds, _ = search
            solve, definite = factorise(b + shift * identity)
            u = -solve(g)
            square = jnp.sum(u * u)
            definite &= jnp.isfinite(square)
            length = jnp.sqrt(square)
            inside = definite & (length < 1)
            newton = shift + (length - 1) * quotient(square, jnp.sum(u * solve(u)))
            # A rise that rounding swallows would give the same step again.
            newton = jnp.where(inside, newton, jnp.maximum(newton, shift + floor))

            # One step of inverse iteration; `gap` is an upper bound on λ_min + μ.
            image = solve(z)
            stretch = lax.rsqrt(jnp.sum(image * image))
            gap = jnp.where(stretch > 0, stretch * jnp.sum(stretch * image * z), shift)
            z = jnp.where(definite & (stretch > 0), stretch * image, z)
            along = jnp.sum(u * z)
            root = jnp.sqrt(along**2 + 1 - square)
            tau = quotient(1 - square, along + jnp.where(along < 0, -root, root))
            extend = escape | (shift - gap >= self.defer_below * spread)
            hard = jnp.where(
                extend,
                tau**2 * gap <= tolerance * (shift - jnp.sum(g * u)),
                gap <= tolerance * shift,
            )

            low = jnp.maximum(low, jnp.where(inside, (1 - 16 * eps) * shift - gap, shift))
            high = jnp.where(inside, shift, high)
            # An escape first tries a shift of √eps: a B that is definite then has no real negative
            # curvature, and there is no step to take.
            flat = definite & escape & (rounds == 0)
            interior = inside & (shift <= 2 * floor)
            on_edge = definite & (jnp.abs(length - 1) <= tolerance)
            closed = high - low <= floor + 32 * eps * high
            extended = inside & extend & (hard | closed) & ~(interior | on_edge)
            u = jnp.where(flat, 0, jnp.where(extended, u + tau * z, u))

            middle = jnp.sqrt(jnp.maximum(low, floor) * high)
            fallback = jnp.where(inside, jnp.minimum(middle, low + (high - low) / 32), middle)
            fallback = jnp.where(inside & (low <= floor), floor, fallback)
            usable = definite & (newton > low) & (newton < high)
            return _Search(
                shift=jnp.where(closed, high, jnp.where(usable, newton, fallback)),
                low=low,
                high=high,
                u=jnp.where(definite, u, search.u),
                z=z,
                rounds=rounds + 1,
                # A closed bracket ends at its inner side: the outer step may be rounding error.
                done=flat | interior | on_edge | (inside & hard) | (closed & (shift >= high)),
            )

        low = jnp.maximum(jnp.maximum(force - spread, -jnp.min(diagonal(b))), 0)
        generic = np.random.default_rng(0).standard_normal(g.size)
        start = _Search(
            shift=jnp.where(escape, eps**0.5 * spread, low),
            low=low,
            high=1.01 * (force + spread),
            u=jnp.zeros_like(g),
            z=jnp.asarray(generic / np.linalg.norm(generic), g.dtype),
            rounds=jnp.zeros((), jnp.int32),
            done=~(wanted & (force + spread > 0)),
        )
        return flow.while_loop(lambda s: ~s.done & (s.rounds < _MAX_ITERATIONS), refine, start).u
