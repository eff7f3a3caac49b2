"""Running compiled code: whole, in slices or by hand, and watching it."""
