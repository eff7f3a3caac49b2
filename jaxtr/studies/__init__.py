"""Many runs of one problem: `multistart`, its starts and its `Study`."""
