"""Derivatives and uncertainty of a solution, and the linear solves that they need."""
