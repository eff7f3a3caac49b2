"""jaxtr as an optax optimiser."""
