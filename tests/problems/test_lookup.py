import dataclasses
import subprocess
import sys

import numpy as np
import pytest

from jaxtr import problems


def test_collections_partition_the_names():
    parts = [problems.names(prefix) for prefix in ("LV", "mc", "CU", "AN", "NN")]
    assert sum(parts, []) == problems.names()
    assert len(set(problems.names())) == 172


def test_fields():
    problem = problems.get("lv1", np.int64(4))
    assert (problem.name, problem.title, problem.n) == ("LV1", "Chained Rosenbrock", 4)
    assert (problem.sizes, problem.minimum) == ("n = 2, 4, 6, ...", 0.0)
    assert "Lukšan" in problem.source
    np.testing.assert_array_equal(problem.x0, [-1.2, 1, -1.2, 1])
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.n = 6


@pytest.mark.parametrize(("name", "n"), [("LV1", 100), ("LV53", 101), ("CU-GULF", 3)])
def test_default_size(name, n):
    assert problems.get(name).n == n


def test_minimum_is_none_where_unknown():
    assert problems.get("LV4").minimum is None
    assert problems.get("CU-PENALTY1", 11).minimum is None


def test_objective_is_shared_and_start_is_not():
    first = problems.get("MC-WOODS", 8)
    first.x0[:] = 0
    second = problems.get("mc-woods", 8)
    assert second.fun is first.fun
    assert second.x0[0] == -3


def test_objective_takes_integers():
    assert problems.get("LV14", 3).fun([0, 1, 0]) == problems.get("LV14", 3).fun([0.0, 1.0, 0.0])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: problems.get("SROSENBR"), ValueError, "nearest are MC-SROSENBR"),
        (lambda: problems.get("AN-BEAL"), ValueError, "nearest are AN-BEALE"),
        (lambda: problems.get("troesch"), ValueError, "nearest are LV64"),
        (lambda: problems.get(1), TypeError, "name must be a string"),
        (lambda: problems.get("LV53", 100), ValueError, "n = 3, 5, 7, ...; got n = 100"),
        (lambda: problems.get("LV8", 5), ValueError, "n >= 6"),
        (lambda: problems.get("CU-GULF", 4), ValueError, "needs n = 3"),
        (lambda: problems.get("CU-LMINSURF", 10), ValueError, "squares"),
        (lambda: problems.get("CU-LMINSURF", -4), ValueError, "squares"),
        (lambda: problems.get("LV1", 1e3), TypeError, "n must be an integer"),
        (lambda: problems.get("LV1", 4).fun(np.ones(6)), ValueError, r"shape \(4,\), got \(6,\)"),
        (lambda: problems.names("cutest"), ValueError, "LV, MC, CU, AN, NN"),
    ],
)
def test_misuse_names_the_remedy(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_import_and_lookup_leave_jax_alone():
    script = """
import jax
before = dict(jax.config.values)
from jaxtr import problems
loaded = [problems.get(name) for name in problems.names()]
assert all(jax.config.values[key] == value for key, value in before.items())
assert not jax.live_arrays()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
