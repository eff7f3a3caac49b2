"""Three small jobs that show the solver at work: `python -m jaxtr.demo`."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtr
from jaxtr import problems

# Treloar's measurements of an enzyme treated with puromycin, as in Bates and Watts (1988).
_CONCENTRATIONS = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.10], 2)
_RATES = np.array([76.0, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200])

_ATOMS, _STARTS = 13, 256
_ICOSAHEDRON = -44.326801  # The lowest known energy of 13 atoms.

_PROBLEM = "MC-ARWHEAD"
# nntr holds a dense matrix, which at the others' size would take most of the demo's time.
_VARIABLES = {"nmtrn": 10_000, "atrn": 10_000, "ftrb": 10_000, "nntr": 1_000}


def _show_fit() -> None:
    print("1. A fit with its errors: rate = top * c / (half + c), on 12 rates of an enzyme")

    def residual(p: dict[str, Array]) -> Array:
        return p["top"] * _CONCENTRATIONS / (p["half"] + _CONCENTRATIONS) - _RATES

    fit = jaxtr.least_squares(residual, {"top": 100.0, "half": 1.0})
    errors = jaxtr.standard_errors(residual, fit.x)
    print(f"   {fit.message} It took {fit.nfev} evaluations.")
    for name in ("top", "half"):
        print(f"   {name:<4} = {fit.x[name]:.4g} +- {errors[name]:.2g}")


def _lennard_jones(positions: Array) -> Array:
    first, second = np.triu_indices(len(positions), 1)
    attraction = jnp.sum((positions[first] - positions[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def _show_study() -> jaxtr.Study:
    print(f"\n2. A study: the shapes of a cluster of {_ATOMS} atoms, from {_STARTS} random starts")
    starts = np.random.default_rng(0).uniform(-1, 1, (_STARTS, _ATOMS, 3))
    study = jaxtr.multistart(_lennard_jones, starts, method="lbfgs", gtol=1e-6)
    # Turning a cluster moves its atoms and keeps its energy, so minima are told apart by value.
    minima = study.minima(by="value")
    print(f"   {np.sum(study.results.success)} runs converged, to {len(minima)} distinct energies:")
    for minimum in minima[:3]:
        print(f"   {minimum.fun:.6f} from {minimum.count} of the starts")
    print(f"   The lowest known is {_ICOSAHEDRON}.")
    return study


def _show_papers(variables: Mapping[str, int]) -> None:
    print(f"\n3. The four papers' methods on {problems.get(_PROBLEM).title}, to max|g| <= 1e-6")
    row = "   {:<8}{:>9}  {:<11}{:>6}{:>13}{:>10}{:>10}".format
    print(row("Method", "Variables", "Status", "Steps", "Evaluations", "f", "max|g|"))
    for method, n in variables.items():
        problem = problems.get(_PROBLEM, n)
        result = jaxtr.minimize(problem.fun, problem.x0, method=method, gtol=1e-6)
        status = jaxtr.Status(int(result.status)).name.lower()
        counts = int(result.nit), int(result.nfev)
        values = f"{result.fun:.1e}", f"{np.abs(result.grad).max():.1e}"
        print(row(method, f"{n:,}", status, *counts, *values))


def _main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("Three jobs in float64. Most of the wait is JAX compiling each solve.\n")
    _show_fit()
    _show_study()
    _show_papers(_VARIABLES)


if __name__ == "__main__":
    _main()
