"""Fits with thousands of variables: sparse ones, and physics-informed networks."""
