"""Vectors of pytree leaves, and the way between them and the user's pytrees."""
