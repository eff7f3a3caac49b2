"""The stop tests: what shows a minimiser, and why a run failed."""
