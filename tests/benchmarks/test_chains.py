import csv

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from benchmarks.chains import __main__ as command
from benchmarks.chains.by_hand import newton_solver
from benchmarks.chains.models import CHAINS


@pytest.mark.parametrize("name", CHAINS)
def test_the_newton_loop_ends_where_a_dense_newton_step_gains_nothing(name):
    chain = CHAINS[name](40)
    with threadpool_limits(1):
        x, _ = newton_solver(chain)()
    grad, hessian = map(
        np.asarray, jax.jit(lambda x: (jax.grad(chain.fun)(x), jax.hessian(chain.fun)(x)))(x)
    )
    free = np.ones(x.size, bool) if chain.lower is None else (x > chain.lower) | (grad < 0)
    assert free.all() == (chain.lower is None)
    assert 0 <= grad[free] @ np.linalg.solve(hessian[free][:, free], grad[free]) < 1e-9


def test_the_command_tells_who_solved_a_chain(tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # The other tests need them.
    solvers = ["--solvers", "jaxtr.newton-banded", "scipy.L-BFGS-B"]
    sizes = ["--length", "200", "--limit", "20", "--sizes"]
    command.main(["--models", "trend", *solvers, *sizes, "--output", str(tmp_path)])
    ours, theirs = csv.DictReader((tmp_path / "chains.csv").read_text("utf-8").splitlines())
    assert ours["Solved"] == "yes" and float(ours["Compiled, ms"]) > 0
    assert theirs["Solved"] == "no" and int(theirs["Evaluations and products"]) >= 20
