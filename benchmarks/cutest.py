"""CUTEst problems from `sif2jax`, as a function and a start."""

import functools
import importlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

ALIAS = "_sif2jax_on_demand"
_UNCONSTRAINED = f"{ALIAS}.cutest._unconstrained_minimisation"
_BOUNDED = f"{ALIAS}.cutest._bounded_minimisation"
_CONSTRAINED = (f"{ALIAS}.cutest._constrained_minimisation", f"{ALIAS}.cutest._quadratic_problems")
# A class name cannot start with a digit.
_CLASS_NAMES = {"10FOLDTRLS": "TENFOLDTRLS"}


def load(name: str, **arguments: Any) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
    """Return the objective `fun(x)` and the start of a CUTEst problem. Turns x64 on.

    `arguments` go to the problem's constructor, as in `load("DIXMAANB", n=9000)`. Variables with
    equal bounds stay in `x` but are held at the bound, so their gradient is zero. Other bounds
    are ignored.
    """
    jax.config.update("jax_enable_x64", True)
    problem = _problem_class(name)(**arguments)
    problem_args = problem.args
    x0 = jnp.asarray(problem.y0, dtype=jnp.float64)

    def objective(x: jax.Array) -> jax.Array:
        return problem.objective(x, problem_args)

    bounds = getattr(problem, "bounds", None)
    if bounds is None:
        return objective, x0
    lower, upper = (np.asarray(bound, dtype=np.float64) for bound in bounds)
    is_fixed = lower == upper

    def objective_of_free_variables(x: jax.Array) -> jax.Array:
        return objective(jnp.where(is_fixed, lower, x))

    return objective_of_free_variables, jnp.where(is_fixed, lower, x0)


def _problem_class(name: str) -> type:
    """Import only what the problem needs: `import sif2jax` takes 45 s to build all its problems."""
    root = register_packages()
    found = getattr(importlib.import_module(_UNCONSTRAINED), _CLASS_NAMES.get(name, name), None)
    bounded_module = root / "cutest" / "_bounded_minimisation" / f"{name.lower()}.py"
    if found is None and bounded_module.exists():
        found = getattr(importlib.import_module(f"{_BOUNDED}.{name.lower()}"), name, None)
    if not isinstance(found, type):
        raise ValueError(f"sif2jax has no unconstrained or bounded problem named {name!r}.")
    return found


@functools.cache
def register_packages() -> Path:
    """Make sif2jax's modules importable under an alias, without running their `__init__` files."""
    installed = importlib.util.find_spec("sif2jax")
    if installed is None or installed.origin is None:
        raise ImportError('CUTEst problems need sif2jax: pip install -e ".[benchmarks]"')
    root = Path(installed.origin).parent
    for package in (ALIAS, f"{ALIAS}.cutest", _BOUNDED, *_CONSTRAINED):
        spec = importlib.machinery.ModuleSpec(package, None, is_package=True)
        spec.submodule_search_locations = [str(root.joinpath(*package.split(".")[1:]))]
        sys.modules[package] = importlib.util.module_from_spec(spec)
    return root
