"""Tracing the functions of a call, and finding the compiled code that serves them."""
