"""sif2jax's constrained problems, and a judge that looks at the final x alone.

`problems.txt` lists all that sif2jax 0.0.8 exports with up to 1,000 variables and more than bounds.
Building the larger ones, only to learn their size, takes minutes.
"""

import importlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

from benchmarks import cutest

FEASIBLE, STATIONARY = 1e-6, 1e-5
_ACTIVE = 1e-5  # A constraint or bound this near its side may have a multiplier.
_FOLDERS = ("_constrained_minimisation", "_quadratic_problems")


class Problem(NamedTuple):
    name: str
    fun: Callable[..., Any]
    constraints: Callable[..., Any]  # Each is ≥ 0, and the first `equalities` are 0.
    equalities: int
    count: int
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def ceilings(self) -> np.ndarray:
        return np.where(np.arange(self.count) < self.equalities, 0, np.inf)

    def perturbed(self, seed: int) -> np.ndarray:
        """Each entry moved by up to a tenth of its size, or of 1."""
        shares = np.random.default_rng(seed).uniform(-0.1, 0.1, self.start.size)
        return np.clip(self.start + shares * np.maximum(abs(self.start), 1), self.lower, self.upper)


def names(classic: bool) -> list[str]:
    """All that are listed, or only those of Hock and Schittkowski or Boggs and Tolle."""
    listed = (Path(__file__).parent / "problems.txt").read_text("utf-8").split()
    return [name for name in listed if not classic or re.fullmatch(r"HS\d+\w*|BT\d+", name)]


def load(name: str) -> Problem:
    jax.config.update("jax_enable_x64", True)
    kinds = (getattr(importlib.import_module(module), name, None) for module in _modules(name))
    given = next(filter(None, kinds))()
    start, args = np.asarray(given.y0, float), given.args
    shapes = jax.eval_shape(given.constraint, start)
    equalities, others = (sum(leaf.size for leaf in jax.tree.leaves(each)) for each in shapes)
    sides = (np.broadcast_to(side, start.shape) for side in given.bounds or (-np.inf, np.inf))
    lower, upper = (np.asarray(side, float) for side in sides)

    def fun(x: jax.Array) -> jax.Array:
        return jnp.asarray(given.objective(x, args), float).reshape(())

    def constraints(x: jax.Array) -> jax.Array:
        return ravel_pytree(given.constraint(x))[0]

    start = np.clip(start, lower, upper)
    return Problem(name, fun, constraints, equalities, equalities + others, start, lower, upper)


def _modules(name: str) -> Iterator[str]:
    for folder in _FOLDERS:
        if (cutest.register_packages() / "cutest" / folder / f"{name.lower()}.py").exists():
            yield f"{cutest.ALIAS}.cutest.{folder}.{name.lower()}"


def derivatives(problem: Problem) -> Callable[[np.ndarray], list[np.ndarray]]:
    """x -> f, its gradient, the constraints and their Jacobian, compiled as one program."""

    @jax.jit
    def at(x: jax.Array) -> tuple[jax.Array, ...]:
        value, grad = jax.value_and_grad(problem.fun)(x)
        return value, grad, problem.constraints(x), jax.jacfwd(problem.constraints)(x)

    return lambda x: [np.array(each) for each in at(x)]


def errors(problem: Problem, x: np.ndarray, at: Callable[..., Any]) -> tuple[float, float]:
    """The largest violation; and what multipliers of the right signs leave of the gradient."""
    _, grad, c, jacobian = at(x)
    if not all(np.isfinite(each).all() for each in (x, grad, c, jacobian)):
        return np.inf, np.inf
    equal, identity = jacobian[: problem.equalities], np.eye(x.size)
    sides = (-c, c[: problem.equalities], problem.lower - x, x - problem.upper)
    violation = max(side.max(initial=0) for side in sides)
    normals = [jacobian[c <= _ACTIVE], -equal]
    normals += [identity[x <= problem.lower + _ACTIVE], -identity[x >= problem.upper - _ACTIVE]]
    columns = np.concatenate([*normals, 0 * identity[:1]]).T
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    left = grad - columns @ optimize.nnls(columns, grad, maxiter=30 * columns.shape[1])[0]
    return violation, abs(left).max() / max(abs(grad).max(), 1)
