"""The loop and what it carries. Private: import from `jaxtr` or `jaxtr.parts`."""
