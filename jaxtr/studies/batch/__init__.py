"""The machinery behind `multistart`: many runs of one problem, on any number of devices."""
