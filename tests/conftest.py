import os

import jax
from hypothesis import HealthCheck, settings

# The suite's time goes into compiling, which these flags make several times faster.
quick_compilation = "--xla_backend_optimization_level=0"
if jax.__version__.startswith("0.10."):
    quick_compilation += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", quick_compilation)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
