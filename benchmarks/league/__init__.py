"""jaxtr beside its peers, on CUTEst: `python -m benchmarks.league`."""
