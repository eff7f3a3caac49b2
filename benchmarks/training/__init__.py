"""Training networks with `as_optax`, beside `optax.lbfgs` and Adam."""
