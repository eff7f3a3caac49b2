"""Three small jobs that show the solver at work: `python -m jaxtr.demo`. Needs the `demo` extra."""

import dataclasses
import importlib.util
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtr
from jaxtr import methods, parts, problems

_PENALTY = 1.0
_ATOMS, _STARTS = 13, 128
_ICOSAHEDRON = -44.326801  # The lowest known energy of 13 atoms.
_PROBLEM, _VARIABLES = "MC-ARWHEAD", 10_000


def _digits() -> tuple[np.ndarray, np.ndarray]:
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return images / 16, labels


def _logits(params: dict[str, Array], images: Array | np.ndarray) -> Array:
    return images @ params["weights"] + params["bias"][None, :]


def _logistic_loss(params: dict[str, Array], images: Array, labels: Array) -> Array:
    log_chances = jax.nn.log_softmax(_logits(params, images))
    misfit = -jnp.sum(jax.nn.one_hot(labels, 10) * log_chances)
    return misfit + _PENALTY / 2 * jnp.sum(params["weights"] ** 2)


def _fit_digits(images: np.ndarray, labels: np.ndarray) -> jaxtr.Result:
    start = {"weights": np.zeros((64, 10)), "bias": np.zeros(10)}
    return jaxtr.minimize(_logistic_loss, start, args=(images, labels))


def _lennard_jones(positions: Array) -> Array:
    first, second = np.triu_indices(len(positions), 1)
    attraction = jnp.sum((positions[first] - positions[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def _relax_clusters() -> jaxtr.Result:
    def relax(start: Array) -> jaxtr.Result:
        return jaxtr.minimize(_lennard_jones, start, method="lbfgs", gtol=1e-6)

    starts = np.random.default_rng(0).uniform(-1, 1, (_STARTS, _ATOMS, 3))
    return jax.vmap(relax)(jnp.asarray(starts))


def _run_papers(n: int) -> Iterator[tuple[str, jaxtr.Result]]:
    problem = problems.get(_PROBLEM, n)
    nntr = dataclasses.replace(methods.nntr(), model=parts.DenseBFGS(max_size=n))
    chosen = {
        "nmtrn": methods.nmtrn(),
        "atrn": methods.atrn(),
        "ftrb": methods.ftrb(),
        "nntr": nntr,
    }
    for name, method in chosen.items():
        yield name, jaxtr.minimize(problem.fun, problem.x0, method=method, gtol=1e-6)


def _show_digits(result: jaxtr.Result, images: np.ndarray, labels: np.ndarray) -> None:
    print("1. L2-regularised multinomial logistic regression on scikit-learn's digits")
    accuracy = np.mean(np.argmax(_logits(result.x, images), axis=1) == labels)
    print(f"   {result.message} Loss {result.fun:.6f} after {result.nfev} evaluations.")
    print(f"   Training accuracy {accuracy:.1%} on {len(labels):,} images.")


def _show_clusters(results: jaxtr.Result) -> None:
    print(f"\n2. A Lennard-Jones cluster of {_ATOMS} atoms, from {_STARTS} starts under vmap")
    energies = np.asarray(results.fun)[np.asarray(results.success)]
    lowest = energies.min()
    print(f"   {energies.size} converged, {np.sum(energies < lowest + 1e-6)} to the lowest energy.")
    print(f"   Lowest energy {lowest:.6f}; the lowest known is {_ICOSAHEDRON}.")


def _show_papers(n: int) -> None:
    title = problems.get(_PROBLEM, n).title
    print(f"\n3. The four papers' methods on {title} with {n:,} variables, to max|g| <= 1e-6")
    print(f"   nntr holds a dense matrix, {8 * n * n / 1e9:.2g} GB a copy; the others need O(n).")
    row = "   {:<8}{:<12}{:>6}{:>13}{:>18}{:>10}".format
    print(row("method", "status", "steps", "evaluations", "f", "max|g|"), flush=True)
    for name, result in _run_papers(n):
        status = jaxtr.Status(int(result.status)).name.lower()
        counts = int(result.nit), int(result.nfev)
        values = f"{result.fun:.10g}", f"{np.abs(result.grad).max():.1e}"
        print(row(name, status, *counts, *values), flush=True)


def _main() -> None:
    if importlib.util.find_spec("sklearn") is None:
        raise SystemExit("The demo takes its data from scikit-learn: pip install scikit-learn")
    jax.config.update("jax_enable_x64", True)
    print("Three jobs in float64. With compilation they take about a minute.\n", flush=True)
    digits = _digits()
    _show_digits(_fit_digits(*digits), *digits)
    _show_clusters(_relax_clusters())
    _show_papers(_VARIABLES)


if __name__ == "__main__":
    _main()
