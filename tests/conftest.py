import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from tests import subsets

# The suite's time goes into compiling, which these flags make several times faster. The cores are
# busy with other tests, so splitting a program among threads would only add work.
quick_compilation = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    quick_compilation += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", quick_compilation)
# Otherwise each lowered operation carries pytest's call stack.
jax.config.update("jax_include_full_tracebacks_in_locations", False)
# JAX's caches keep millions of objects, and each full collection visits them all.
gc.set_threshold(50_000, 20, 20)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
DTYPE_PROMOTION = os.environ.get("JAX_NUMPY_DTYPE_PROMOTION", "strict")
jax.config.update("jax_numpy_dtype_promotion", DTYPE_PROMOTION)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# Hypothesis also draws numbers from the source of the modules imported so far. The examples would
# then depend on which tests a worker happened to run first, and a failure could not be repeated.
providers.is_local_module_file = lambda path: False

MARKERS = {
    "standard_promotion": "is about mixed dtypes, or runs code of others that cannot run strictly",
    "quick": "runs again with XLA's optimisations and the check for leaked tracers",
    "long": "is left to `make test-long`, to keep the rest short",
    "internals": "runs again on the oldest JAX",
}


def pytest_configure(config):
    for name, meaning in MARKERS.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")


def pytest_itemcollected(item):
    name = item.nodeid.removeprefix("tests/")
    if name.startswith(subsets.LONG):
        item.add_marker("long")
    if name.startswith(subsets.QUICK):
        item.add_marker("quick")
    if name.startswith(subsets.INTERNALS):
        item.add_marker("internals")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """`standard_promotion` also covers a test's fixtures, threads and child processes."""
    if not item.get_closest_marker("standard_promotion"):
        return (yield)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_NUMPY_DTYPE_PROMOTION", "standard")
        jax.config.update("jax_numpy_dtype_promotion", "standard")
        try:
            return (yield)
        finally:
            jax.config.update("jax_numpy_dtype_promotion", DTYPE_PROMOTION)
