"""What an expert would write: Newton's method on `scipy.linalg.solveh_banded`.

It is told the bandwidth and the global variables. JAX supplies compiled derivatives.
"""

from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, solve, solveh_banded

from benchmarks.chains.models import Chain

_MOST_STEPS, _MOST_HALVINGS = 2000, 50
_SUFFICIENT = 1e-4  # Armijo's constant.
_FIRST_SHIFT = 1e-10  # Of the largest diagonal entry.
_NEGLIGIBLE = 1e-14  # A predicted decrease, relative to f, that rounding would hide.


def newton_solver(chain: Chain) -> Callable[[], tuple[NDArray, int]]:
    """A call that returns the solution, and the evaluations plus products that it took."""
    n, period = chain.x0.size, 2 * chain.bandwidth + 1
    length, lower = n - chain.globals, -np.inf if chain.lower is None else chain.lower
    comb_of = np.concatenate([np.arange(length) % period, period + np.arange(chain.globals)])
    combs = (comb_of == np.arange(period + chain.globals)[:, None]).astype(float)
    evaluate = jax.jit(jax.value_and_grad(chain.fun))

    @jax.jit
    def products(x: jax.Array, free: jax.Array) -> jax.Array:
        multiply = jax.linearize(jax.grad(chain.fun), x)[1]
        return jax.vmap(lambda comb: free * multiply(free * comb))(combs)

    def run() -> tuple[NDArray, int]:
        x, work = chain.x0, 1
        value, grad = map(np.asarray, evaluate(x))
        for _ in range(_MOST_STEPS):
            free = ((x > lower) | (grad < 0)).astype(float)
            step = _newton_step(chain, np.asarray(products(x, free)), grad, free)
            work += len(combs)
            if -grad @ step <= _NEGLIGIBLE * abs(value):
                break
            for halvings in range(_MOST_HALVINGS):
                trial, work = np.maximum(x + step / 2**halvings, lower), work + 1
                new_value, new_grad = map(np.asarray, evaluate(trial))
                if new_value < value + _SUFFICIENT * min(grad @ (trial - x), 0):
                    break
            else:
                break
            x, value, grad = trial, new_value, new_grad
        return x, work

    return run


def _newton_step(chain: Chain, images: NDArray, grad: NDArray, free: NDArray) -> NDArray:
    """The diagonal is raised until the Hessian is positive definite."""
    length, period = grad.size - chain.globals, 2 * chain.bandwidth + 1
    rows = np.arange(length)
    band = images[(rows + np.arange(chain.bandwidth + 1)[:, None]) % period, rows]
    border, corner = images[period:, :length], images[period:, length:]
    diagonal, pull, shift = band[0] + 1 - free[:length], -grad * free, 0.0
    while True:
        band[0] = diagonal + shift
        try:
            solved = solveh_banded(band, np.vstack([pull[:length], border]).T, lower=True)
            schur = corner + shift * np.eye(chain.globals) - border @ solved[:, 1:]
            tail = solve(schur, pull[length:] - border @ solved[:, 0], assume_a="pos")
            return np.concatenate([solved[:, 0] - solved[:, 1:] @ tail, tail])
        except LinAlgError:
            shift = max(10 * shift, _FIRST_SHIFT * np.abs(diagonal).max())
