"""Nonmonotone trust-region minimisers for JAX."""

from jaxtr import methods, parts
from jaxtr.adapters.optax.as_optax import as_optax
from jaxtr.adapters.scipy.as_scipy import as_scipy
from jaxtr.api.least_squares import least_squares, sum_of_squares
from jaxtr.api.machine import init, run, step
from jaxtr.api.minimize import minimize
from jaxtr.api.per_row import per_row
from jaxtr.api.uncertainty import covariance, hessian, standard_errors
from jaxtr.constraints.constraint import Constraint
from jaxtr.core.method import TrustRegion
from jaxtr.core.result import Result
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stored.pickles import register_old_names as _register_old_names
from jaxtr.stored.upgrade import upgrade
from jaxtr.studies.multistart import multistart
from jaxtr.studies.sampling import sample_starts
from jaxtr.studies.study import Minimum, Study

__all__ = [
    "Constraint",
    "Minimum",
    "Result",
    "State",
    "Status",
    "Study",
    "TrustRegion",
    "as_optax",
    "as_scipy",
    "covariance",
    "hessian",
    "init",
    "least_squares",
    "methods",
    "minimize",
    "multistart",
    "parts",
    "per_row",
    "run",
    "sample_starts",
    "standard_errors",
    "step",
    "sum_of_squares",
    "upgrade",
]

_register_old_names()
