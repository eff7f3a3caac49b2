"""Nonmonotone trust-region minimisers for JAX."""

from jaxtr import methods, parts
from jaxtr.api.machine import init, run, step
from jaxtr.api.minimize import minimize
from jaxtr.core.method import TrustRegion
from jaxtr.core.result import Result
from jaxtr.core.state import State
from jaxtr.core.status import Status

__all__ = [
    "Result",
    "State",
    "Status",
    "TrustRegion",
    "init",
    "methods",
    "minimize",
    "parts",
    "run",
    "step",
]
