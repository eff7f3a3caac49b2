"""A SciPy user's Python functions, with outputs checked and calls counted."""

from typing import Any

import numpy as np

from jaxtr.adapters.scipy.differences import Differences
from jaxtr.adapters.scipy.options import Request

_FLOAT64 = np.finfo(float)


class Functions:
    """`fun`, with `jac` or else differences, and `hess` or `hessp` or else differences of those."""

    def __init__(self, request: Request, calls_so_far: int) -> None:
        self._request = request
        self.counts = {"nfev": calls_so_far, "njev": 0, "nhev": 0}
        self.differences = Differences(self.value, request) if request.jac is None else None
        self.forget()

    def forget(self) -> None:
        self._last: np.ndarray | None = None
        self._valued: tuple[np.ndarray, Any] | None = None
        self._at: np.ndarray | None = None
        self._kept: Any = None  # The Hessian at `_at` or, without one, the gradient.

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """x, the gradient and the value, end to end."""
        if self._last is None or not np.array_equal(x, self._last[: x.size]):
            value = self.value(x)
            # As in a line search, `jac` is not asked about a point outside the domain.
            grad = self._gradient(x, value) if np.isfinite(value) else np.full_like(x, np.nan)
            self._last = np.concatenate([x, grad, [value]], dtype=float)
        return self._last

    def multiply(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The Hessian at x times each row of v."""
        x = x.ravel()
        return np.reshape([self._product(x, row) for row in v.reshape(-1, x.size)], v.shape)

    def value(self, x: np.ndarray) -> np.floating[Any]:
        """In float32 if `fun` returns that, since its precision decides the step of differences."""
        if self._valued is not None and np.array_equal(x, self._valued[0]):
            return self._valued[1]
        output = self._call("nfev", self._request.fun, x)
        if isinstance(output, tuple):
            raise ValueError("fun returned a tuple. If that is (value, gradient), pass jac=True.")
        value = _checked("fun", output, 1)[0]
        value = np.float32(value) if getattr(output, "dtype", None) == np.float32 else value
        self._valued = x.copy(), value
        return value

    def _gradient(self, x: np.ndarray, value: Any = None) -> np.ndarray:
        if self.differences is not None:
            self.counts["njev"] += 1
            return self.differences.gradient(x, self.value(x) if value is None else value)
        grad = self._jac(x)
        lower, upper = self._request.sides
        held = ((x <= lower) & (grad > 0)) | ((x >= upper) & (grad < 0)) | (lower == upper)
        if np.isfinite(grad[~held]).all() or not np.any((x <= lower) | (x >= upper)):
            return grad
        # On a bound f often has a limit while its gradient's formula gives NaN, as 0·log(x) does.
        with np.errstate(all="ignore"):
            nudge = _FLOAT64.eps * np.abs(x) + _FLOAT64.tiny**0.4
            inside = np.where(x <= lower, x + nudge, np.where(x >= upper, x - nudge, x))
        return self._jac(np.clip(inside, lower, upper))

    def _jac(self, x: np.ndarray) -> np.ndarray:
        return _checked("jac", self._call("njev", self._request.jac, x), x.size)

    def _product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        hess, hessp = self._request.hess, self._request.hessp
        if not v.any():
            return v
        if hess is None and hessp is not None:
            return _checked("hessp", self._call("nhev", hessp, x, v), x.size)
        if self._at is None or not np.array_equal(x, self._at):
            self._at, self._kept = x, self._gradient(x) if hess is None else self._hessian(x)
        if hess is not None:
            with np.errstate(all="ignore"):
                return _checked("hess", self._kept @ v, x.size)
        # The root of the gradient's relative error balances that error against truncation.
        share = _FLOAT64.eps ** (1 / 2 if self.differences is None else 1 / 3)
        with np.errstate(all="ignore"):
            shift = share * (1 + np.linalg.norm(x)) / np.linalg.norm(v)
            shifted = x + shift * v
        grad = self._gradient(shifted)
        with np.errstate(all="ignore"):
            return (grad - self._kept) / shift

    def _hessian(self, x: np.ndarray) -> Any:
        matrix = self._call("nhev", self._request.hess, x)
        if not (hasattr(matrix, "matvec") or hasattr(matrix, "tocsr")):
            matrix = np.atleast_2d(np.array(matrix, float))
        if matrix.shape != (x.size, x.size):
            raise ValueError(f"hess must return shape {(x.size, x.size)}, got {matrix.shape}.")
        return matrix

    def _call(self, counter: str, function: Any, *arrays: np.ndarray) -> Any:
        self.counts[counter] += 1
        return function(*(array.copy() for array in arrays), *self._request.args)


def _checked(name: str, output: Any, size: int) -> np.ndarray:
    array = np.asarray(output)
    if array.size != size or array.dtype.kind in "cOSU":
        wanted = "one real number" if size == 1 else f"{size} real numbers, one for each variable"
        raise ValueError(f"{name} must return {wanted}; got {array.dtype} of shape {array.shape}.")
    return array.astype(float).ravel()
