"""The experiments of the four papers. Run one with `python -m benchmarks.papers nntr`."""
