"""`hess_inv`: the inverse Hessian as BFGS would estimate it from the last steps of any method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse.linalg import LinearOperator

from jaxtr.algebra import vectors
from jaxtr.core.protocols import Trial

_PAIRS, _PAIRS_IF_LARGE, _LARGE = 30, 5, 10_000  # Beyond that size, memory counts for more.
_SHORTEST = 1e-7  # Of ‖x‖. Over a shorter step, much of the change of the gradient is its error.


class Pairs(NamedTuple):
    """Inside `jit`: rings of steps and of changes of gradient. The next row is scratch space."""

    s: Array
    y: Array
    taken: Array


def no_pairs(n: int) -> Pairs:
    rows = jnp.zeros((1 + (_PAIRS if n <= _LARGE else _PAIRS_IF_LARGE), n))
    return Pairs(rows, rows, jnp.zeros((), jnp.int32))


def remember(pairs: Pairs, trial: Trial) -> Pairs:
    wanted = trial.accepted & ~trial.probe & (trial.curvature > 0)
    wanted &= vectors.norm(trial.s) > _SHORTEST * vectors.norm(trial.new.x)
    row = lax.rem(pairs.taken, jnp.int32(len(pairs.s)))
    s = lax.dynamic_update_index_in_dim(pairs.s, trial.s[0], row, 0)
    y = lax.dynamic_update_index_in_dim(pairs.y, trial.y[0], row, 0)
    return Pairs(s, y, pairs.taken + vectors.one_if(wanted))


class InverseHessian(LinearOperator):
    """SciPy's L-BFGS operator, started from a multiple of I that has the problem's units."""

    def __init__(self, pairs: Any) -> None:
        rows, n = pairs.s.shape
        kept = np.arange(max(pairs.taken - rows + 1, 0), pairs.taken) % rows
        s, y = pairs.s[kept], pairs.y[kept]
        super().__init__(float, (n, n))
        with np.errstate(all="ignore"):
            self._scale = s[-1] @ y[-1] / (y[-1] @ y[-1]) if kept.size else 1.0
            self._unscaled = LbfgsInvHessProduct(s, self._scale * y)

    def _matvec(self, v: np.ndarray) -> np.ndarray:
        return self._scale * self._unscaled.matvec(v)

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> np.ndarray:
        """The matrix, as L-BFGS-B's `hess_inv` gives it."""
        return self._scale * self._unscaled.todense()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """So that code written for BFGS's matrix, such as `np.diag(hess_inv)`, works too."""
        return np.asarray(self.todense(), dtype)
