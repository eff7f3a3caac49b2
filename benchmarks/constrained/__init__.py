"""General constraints on CUTEst problems, beside SciPy's solvers, IPOPT and slsqp-jax."""
