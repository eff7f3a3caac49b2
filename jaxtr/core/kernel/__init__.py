"""What `single_kernel` knows about XLA's CPU compiler."""
