"""Checking what the user passes, and bringing it into a form that can cross `jit`."""
