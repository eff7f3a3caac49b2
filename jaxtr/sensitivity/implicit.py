"""Derivatives of a solution, by the implicit function theorem.

At a minimiser g(x, θ) = 0, so H·dx = −(∂g/∂θ)·dθ. The loop itself is never differentiated. With
bounds this holds for the free variables, and a held one follows its bound.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.objective import Objective, Point
from jaxtr.core.status import Status
from jaxtr.core.stepping.box import Box
from jaxtr.sensitivity import failures, pushing, regular
from jaxtr.sensitivity.linear import solve_with_hessian

T = TypeVar("T")


def detach(tree: T) -> T:
    """The tree, hidden from differentiation."""
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree
    )


def attach(
    objective: Objective,
    point: Point,
    status: Array,
    box: Box | None = None,
    unconverged: bool = False,
) -> Point:
    """The point, as a differentiable function of the objective's inputs and the bounds.

    If `unconverged`, a point at which a limit ended the run counts as a solution.
    """
    if box is None and not any(isinstance(leaf, jax.core.Tracer) for leaf in objective.inputs):
        return point
    solved = (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)
    if unconverged:
        solved |= status == Status.STEP_LIMIT
    return _solution(objective, point, solved, box)


@jax.custom_jvp
def _solution(objective: Objective, point: Point, solved: Array, box: Box | None) -> Point:
    return point


def _solution_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    objective, _, solved, box = primals
    point = _solution(*primals)  # Through the rule again, for higher derivatives.
    if objective.second_order() is None:
        raise TypeError(
            "Differentiating a solution needs the objective's second derivatives, and JAX cannot "
            "form them. If no derivative is wanted, wrap args in jax.lax.stop_gradient."
        )
    # Only what is perturbed: a zero tangent times an infinite partial derivative would be NaN.
    changes = _Changes(_perturbed(tangents[0].inputs), [*map(_perturbed, tangents[3] or ((), ()))])
    solution = _Solution(objective, point, box, tuple(changes.inputs))
    d_x, d_g, d_aux = failures.guarded(solution.tangents, changes, solved)
    # f has a partial derivative at any point, unless that overflows or is NaN.
    d_f = failures.guarded(solution.tangent_of_value, changes, solved | solution.has_partials())
    return point, Point(_tangent(point.x, d_x), d_f, d_g, _tangent(point.aux, d_aux))


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


class _Changes(NamedTuple):
    """The tangents that are not known to be zero, by position."""

    inputs: dict[int, Array]
    sides: list[dict[int, Array]]  # Of the lower and of the upper bounds.


def _perturbed(tangents: Any) -> dict[int, Array]:
    return {
        index: tangent
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


class _Solution:
    """A solution as a function of θ, the inputs at some positions, and of the bounds."""

    def __init__(
        self, objective: Objective, point: Point, box: Box | None, positions: tuple[int, ...]
    ) -> None:
        self.objective, self.point, self.push = (
            objective,
            point,
            pushing.suited_to(objective, point.x),
        )
        self.theta = {index: objective.inputs[index] for index in positions}
        x, self.grad = layout.to_vector(point.x), layout.gradient_to_vector(point.g)
        self.free = None if box is None else box.free(x, self.grad)
        self.x = vectors.plus(x, regular.shift(*detach((objective, point, box))))

    def tangents(self, changes: _Changes) -> tuple[list[Array], Any, list[Array]]:
        """Of the variables in x, of g, and of the floating-point leaves of aux."""
        objective, like = self.objective, self.point.x
        there = layout.from_vector(self.x, like)
        d_grad = self.push(lambda t: self._at(t).gradient(self.x, like), self.theta, changes.inputs)
        if self.free is None:
            d_x = solve_with_hessian(objective, there, vectors.scale(-1, d_grad))
            d_grad = vectors.zeros_like(d_grad)
        else:
            product = objective.hessian_operator(there)
            if not objective.has_reverse_mode():
                gradient = functools.partial(objective.gradient, like=like)
                product = functools.partial(pushing.by_columns, gradient, self.x)
            d_held = self._following_bounds(changes)
            if any(changes.sides):
                d_grad = vectors.plus(product(d_held), d_grad)
            d_free = solve_with_hessian(objective, there, vectors.scale(-1, d_grad), self.free)
            d_grad = vectors.masked(vectors.plus(product(d_free), d_grad), self._held())
            d_x = vectors.plus(d_free, d_held)
        d_aux = []
        if layout.variables(self.point.aux):
            d_aux = self.push(
                lambda both: layout.variables(self._at(both[0]).value_and_aux(both[1], like)[1]),
                (self.theta, self.x),
                (changes.inputs, d_x),
            )
        of_x = layout.variables(layout.from_vector(d_x, like))
        return of_x, layout.gradient_from_vector(d_grad, like), d_aux

    def tangent_of_value(self, changes: _Changes) -> Array:
        d_value = self.push(self._value, self.theta, changes.inputs)
        if any(changes.sides):
            # An infinite slope would make NaN of a bound that does not move.
            slopes = jax.tree.map(jnp.nan_to_num, self.grad)
            d_value += vectors.dot(slopes, self._following_bounds(changes)).astype(d_value.dtype)
        return d_value

    def has_partials(self) -> Array:
        """Whether f and its derivatives by θ are finite."""
        if self.objective.has_reverse_mode():
            found = jax.value_and_grad(self._value)(self.theta)
        else:
            found = jax.jvp(self._value, (self.theta,), (jax.tree.map(jnp.ones_like, self.theta),))
        return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(found)]).all()

    def _at(self, theta: dict[int, Array]) -> Objective:
        inputs = [theta.get(index, leaf) for index, leaf in enumerate(self.objective.inputs)]
        return dataclasses.replace(self.objective, inputs=inputs)

    def _value(self, theta: dict[int, Array]) -> Array:
        return self._at(theta).value_and_aux(self.x, self.point.x)[0]

    def _held(self) -> Vector:
        return jax.tree.map(lambda free: 1 - free, self.free)

    def _following_bounds(self, changes: _Changes) -> Vector:
        lower, upper = changes.sides
        moves = (
            jnp.where(g > 0, lower.get(index, 0), upper.get(index, 0)).astype(g.dtype)
            for index, g in enumerate(self.grad)
        )
        return vectors.masked(tuple(moves), self._held())


def _tangent(tree: Any, of_variables: list[Array]) -> Any:
    """A tangent for the tree, given those of its floating-point leaves."""
    given = iter(of_variables)
    return jax.tree.map(
        lambda leaf: (
            next(given)
            if layout.is_variable(leaf)
            else np.zeros(jnp.shape(leaf), jax.dtypes.float0)
        ),
        tree,
    )
