"""jaxtr beside its peers on models that people fit: `python -m benchmarks.models`."""
