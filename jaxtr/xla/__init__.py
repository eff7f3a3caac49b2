"""All that leans on the internals of JAX or XLA. Each file names the versions that it serves."""
