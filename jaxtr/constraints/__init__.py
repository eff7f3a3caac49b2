"""General constraints, by an augmented Lagrangian round the bounded loop."""
