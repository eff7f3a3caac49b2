"""Reading from a traced program which inputs each of its outputs depends on."""
