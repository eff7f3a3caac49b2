"""NIST's Statistical Reference Datasets for nonlinear regression: the models, and a file reader.

The files are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin

Model = Callable[[Any, Any], jax.Array]


def _saturation(b: Any, x: Any) -> jax.Array:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: Any, x: Any) -> jax.Array:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b: Any, x: Any) -> jax.Array:
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in cycles)


def _gauss(b: Any, x: Any) -> jax.Array:
    peaks = (b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _lanczos(b: Any, x: Any) -> jax.Array:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _cubic_ratio(b: Any, x: Any) -> jax.Array:
    above = b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3
    return above / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _cubic_ratio,
}


def _misfit_of(model: Model) -> Callable[..., jax.Array]:
    return lambda b, x, y: model(b, x) - y


# One function for each model, so that data sets of one shape share their compiled code.
_RESIDUALS = {model: _misfit_of(model) for model in MODELS.values()}


class DataSet(NamedTuple):
    name: str
    residual: Callable[..., jax.Array]
    args: tuple[np.ndarray, np.ndarray]
    starts: np.ndarray
    certified: np.ndarray
    certified_errors: np.ndarray


def read(path: Path) -> DataSet:
    text = path.read_text(encoding="ascii")
    table = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE), ndmin=2).T
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    args = (np.squeeze(x), np.log(y) if path.stem == "Nelson" else y)
    return DataSet(path.stem, _RESIDUALS[MODELS[path.stem]], args, table[:2], table[2], table[3])


def digits(found: Any, certified: np.ndarray) -> float:
    """Correct significant digits in the worst entry, from 0 to the 11 that are certified."""
    error = np.max(np.abs(np.asarray(found) - certified) / np.abs(certified))
    return float(-np.log10(np.clip(error, 1e-11, 1))) + 0.0 if np.isfinite(error) else 0.0
