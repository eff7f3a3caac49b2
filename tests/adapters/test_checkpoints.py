import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import orbax.checkpoint as ocp

import jaxtr
from tests.adapters import checkpoints
from tests.adapters.loops import assert_identical, fitted, squared_error


def test_a_new_process_continues_bit_for_bit(tmp_path):
    runs = checkpoints.advanced(checkpoints.fresh(), 3)
    checkpoints.save(tmp_path / "before", runs)
    command = [sys.executable, "-m", checkpoints.__name__, tmp_path / "before", tmp_path / "after"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    expected = checkpoints.advanced(runs, 3)
    assert expected["solve"].nit > runs["solve"].nit
    assert_identical(checkpoints.restore(tmp_path / "after"), expected)


def test_the_stored_format_still_opens_and_continues(tmp_path):
    with zipfile.ZipFile(checkpoints.FIXTURE) as archive:
        archive.extractall(tmp_path)
    with ocp.StandardCheckpointer() as checkpointer:
        runs = jaxtr.upgrade(checkpointer.restore(tmp_path), like=checkpoints.fresh())
    (w, state), solve = runs["training"], runs["solve"]
    assert (state.count, solve.steps) == (5, 3)
    np.testing.assert_allclose(state.value, squared_error(w, **checkpoints.DATA))
    np.testing.assert_allclose(solve.value, squared_error(solve.x, **checkpoints.DATA))

    runs = checkpoints.advanced(runs, 100)
    (w, state), solve = runs["training"], runs["solve"]
    np.testing.assert_allclose([w, solve.x], [fitted(checkpoints.DATA)] * 2, rtol=1e-8)
    assert state.status == solve.status == jaxtr.Status.CONVERGED
