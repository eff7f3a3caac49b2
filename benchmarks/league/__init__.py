"""jaxtr beside its peers, on CUTEst and on real workloads: `python -m benchmarks.league`."""
