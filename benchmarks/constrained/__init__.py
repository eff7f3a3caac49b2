"""General constraints on CUTEst problems, beside the solvers of SciPy."""
