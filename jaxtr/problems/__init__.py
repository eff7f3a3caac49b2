"""Unconstrained test problems from the nonmonotone trust-region literature.

>>> from jaxtr import problems
>>> problem = problems.get("MC-SROSENBR", n=1000)
>>> problem.x0.shape, problem.minimum
((1000,), 0.0)
"""

from jaxtr.problems._catalogue import Problem, get, names

__all__ = ["Problem", "get", "names"]
