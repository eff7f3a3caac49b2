"""The tests of `minimize` that ship with SciPy, run on `as_scipy`."""

import json
import os
import pathlib
import subprocess
import sys

MODULES = ("test_optimize", "test_trustregion", "test_lbfgsb_hessinv")
# What each test's failure must show, in the order of the deliberate differences in migrating.md.
DIFFERENT = {
    "test_obj_func_returns_scalar": "fun must return one real number",
    "test_l_bfgs_b_maxiter": "Reached the step limit",
    "test_minimize_invalid_bounds": "pair for each of the 3 variables",
    "test_minimize_warnings_gh1953": "Reached the step limit",
    "test_dogleg_user_warning": "Reached the step limit",
    "test_bfgs_infinite": "<ufunc 'isfinite'>",
    "test_bfgs_nan_return": "<ufunc 'isnan'>(0.0)",
    "test_initial_step_scaling": "ACTUAL: array(0.1)",
    "test_ncg_negative_maxiter": "maxiter must be a whole number",
    "test_finite_differences_hess": "DID NOT RAISE",
    "test_minimize_callback_copies_array[tnc]": "assert len(results) > 2",
    "test_all_bounds_equal": "assert 2 == 1",
    "test_3": "no attribute 'sk'",
}


def test_only_the_deliberate_differences_fail(tmp_path):
    path, root = tmp_path / "outcomes.json", pathlib.Path(__file__).parents[2]
    options = ["-q", "--tb=short", "-p", "tests.adapters.scipy_plugin", "--pyargs"]
    process = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *(f"scipy.optimize.tests.{m}" for m in MODULES)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(root), "OUTCOMES": str(path)},
        capture_output=True,
        text=True,
    )
    assert process.returncode == 1, process.stdout + process.stderr
    outcomes, met = json.loads(path.read_text("utf-8")), set()
    failures = {name.rpartition("::")[2]: error for name, error in outcomes.items() if error}
    for name, error in failures.items():
        known = name if name in DIFFERENT else name.partition("[")[0]
        assert known in DIFFERENT and DIFFERENT[known] in error, error
        met.add(known)
    assert met == set(DIFFERENT)
    passed = list(outcomes.values()).count(None)
    print(f"{passed} passed, {len(outcomes) - passed} deliberately different")
    assert passed >= 150
