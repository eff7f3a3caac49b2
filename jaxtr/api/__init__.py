"""The entry points. Private: import from `jaxtr`."""
