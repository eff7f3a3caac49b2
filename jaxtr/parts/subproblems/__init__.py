"""Solvers of the trust-region subproblem."""
