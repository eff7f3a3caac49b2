"""The parts of the suite that run apart or a second time. An entry is the start of tests' names."""

# Experiments, and grids of which `make test` keeps a sample. `make test-long` runs them.
_COMPARATORS = ("ainart", "atrs", "bls", "fatra", "nmtra", "nmtrz", "ntr", "trfbb", "ttr", "utr")
_PAPERS = ("nmtrn", "atrn", "nntr", "ftrb")
# Every stored state is opened by `make test`, and those of the default methods also run on.
_SELDOM_STORED = (*_PAPERS, "mixed_", "newton", "least_squares_cg", "self_scaled", "lbfgs_")
LONG = (
    "adapters/test_frameworks.py::test_flax_nnx_with_dropout",  # docs/training.md runs it too.
    "adapters/test_optax_wrappers.py::test_an_update_can_be_held_constant",
    "adapters/test_scipy_suite.py",
    "api/test_many_bounds.py::test_newton_cg",
    "api/test_per_row.py::test_a_network_trains_from_random_weights[float32",
    "api/test_sparse_fits.py::test_a_robust_loss",
    "api/test_sparse_fits.py::test_float32_and",
    "api/test_sparse_fits.py::test_the_benchmarks_problems",
    "benchmarks/test_accelerator.py::test_every_path",
    "benchmarks/test_first_call.py::test_both_sides",
    "benchmarks/test_league.py",
    "benchmarks/test_papers_command.py",
    "core/test_stages.py::test_every_driver_makes_the_same_run[large",
    "methods/test_papers.py::test_esmaeili_kimiaei_stable_rows_meet_the_tolerances",
    *(f"methods/test_papers.py::test_liu_ma_tables[{n}]" for n in (128, 256, 512)),
    "parts/test_combining.py",
    "problems/test_formulas.py::test_minimum_is_what_scipy_reaches",
    "stopping/test_hard_inputs.py::test_the_papers_methods_claim_no_false_success[ftrb",
    "stopping/test_hard_inputs.py::test_the_papers_methods_claim_no_false_success[atrn",
    "stopping/test_lost_digits.py::test_a_fit_through_an_adaptive_solver",
    *(f"stopping/test_statuses.py::test_every_status[{name}]" for name in _COMPARATORS),
    "stopping/test_hard_inputs.py::test_the_papers_methods_claim_no_false_success[nmtrn-float32",
    "stopping/test_hard_inputs.py::test_the_papers_methods_claim_no_false_success[nntr-float32",
    *(f"stored/test_upgrade.py::test_a_state_runs_on[{name}" for name in _SELDOM_STORED),
    "studies/test_devices.py::test_two_processes_on_loopback",
    "studies/test_checkpoint.py::test_real_kills",
    "studies/test_devices.py::test_time_limits_and_checkpoints_on_a_mesh",
    "studies/test_time.py::test_second_stages",
    "studies/test_time.py::test_an_inner_solve",
    "studies/test_memory.py::test_a_plain_call",
    "test_notebooks.py::test_notebook[multistart",
    "test_notebooks.py::test_notebook[training",
)

# One solve by each entry point and transformation. `make test-quick` runs them as users do, with
# XLA's optimisations on, and with JAX's check for leaked tracers, which is too slow for the rest.
QUICK = (
    "adapters/test_optax.py::test_the_loop_from_the_optax_documentation_runs_unchanged",
    "adapters/test_scipy.py::test_numpy_functions_give_a_float64_result_with_true_counts",
    "api/test_fits.py::test_vmap_keeps_a_bad_lane_to_itself",
    "api/test_minimize.py::test_under_scan",
    "api/test_uncertainty.py::test_a_parameter_on_a_bound_counts_as_known",
    "driver/test_bounds.py::test_pytree_bounds_and_gtol_on_the_projected_gradient",
    "sensitivity/test_derivatives.py::test_x_fun_and_aux_under_jit_and_vmap",
    "stopping/test_lost_digits.py::test_noise_beside_a_bound[plain",
    "stopping/test_lost_digits.py::test_where_f_cancels_the_run_goes_on_by_the_gradient[plain",
    "stopping/test_resampled_data.py::test_success_means_that_an_estimate_exists[spector",
    "stopping/test_verdicts.py::test_a_line_that_float32_cannot_resolve_is_no_fit",
    "stopping/test_verdicts.py::test_each_fit_gets_its_verdict[10-",
    "studies/test_runs.py::test_one_start_fits_many_data_sets",
    "xla/test_transformed_solves.py::test_arguments_that_simplify_away",
)

# What leans on JAX's internals, and so may differ between versions. CI runs it on the oldest too.
INTERNALS = (
    "adapters/test_frameworks.py",
    "core/test_program_size.py",
    "driver/test_forward_mode.py",
    "driver/test_programs.py",
    "driver/test_shards.py",
    "driver/test_slices.py",
    "stored/test_upgrade.py::test_a_state_inside_flaxs_wrappers",
    "xla/",
)
