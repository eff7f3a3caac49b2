"""Find solvers by name."""

import pkgutil

from benchmarks.league.jax_solvers import Jaxtr, OptaxLbfgs, Optimistix
from benchmarks.league.rules import DENSE_BUDGET, GRADIENT_BUDGET, MATRIX_FREE_BUDGET, Solver
from benchmarks.league.scipy_solvers import Scipy

PACKAGES = ("jaxtr", "jax", "optax", "optimistix", "scipy")
PEERS: tuple[Solver, ...] = (
    OptaxLbfgs(),
    Optimistix("optimistix.LBFGS", is_dense=False),
    Optimistix("optimistix.BFGS", is_dense=True),
    Scipy("L-BFGS-B", GRADIENT_BUDGET),
    Scipy("trust-ncg", MATRIX_FREE_BUDGET, curvature="hessp"),
    Scipy("trust-exact", DENSE_BUDGET, curvature="hess"),
)
OURS: tuple[Solver, ...] = (
    Jaxtr("jaxtr.auto", "auto"),
    Jaxtr("jaxtr.lbfgs", "lbfgs", GRADIENT_BUDGET),
    Jaxtr("jaxtr.newton-cg", "newton-cg", MATRIX_FREE_BUDGET),
    Jaxtr("jaxtr.newton", "newton", DENSE_BUDGET, is_dense=True),
)
BY_NAME = {solver.name: solver for solver in (*OURS, *PEERS)}


def find_solvers(name: str) -> list[Solver]:
    """Resolve a solver's name, "peers", or "module:NAME" for a dict of labelled jaxtr methods.

    A value of that dict may also be a `Jaxtr`, to fix its budget or to keep it to small problems.
    """
    if name == "peers":
        return list(PEERS)
    if name in BY_NAME:
        return [BY_NAME[name]]
    if ":" in name:
        return [
            method if isinstance(method, Jaxtr) else Jaxtr(label, method)
            for label, method in pkgutil.resolve_name(name).items()
        ]
    raise ValueError(f"Unknown solver {name!r}. Choose from {', '.join(BY_NAME)}, peers.")
