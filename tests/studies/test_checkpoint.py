import os
import pathlib
import shutil
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Status
from jaxtr.studies import identity
from tests.studies.saving import solve
from tests.studies.shared import assert_same, timed_by_work

HERE = pathlib.Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "wells.study"


def saved_runs(path, count=6):
    return np.flatnonzero(solve(path, count, max_time=0).results.status != Status.NOT_STARTED)


def assert_refused(path, cause, **changes):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=rf"checkpoint '.*wells\.study' .*{cause}"):
        solve(path, **changes)
    assert path.read_bytes() == before


def test_the_same_call_goes_on_and_repeats_no_finished_run(path):
    whole, counts = solve(None, 30), []
    with timed_by_work(0.01) as clock:
        while not solve(path, 30, max_time=1).results.success.all():
            counts.append(len(saved_runs(path, 30)))
        assert len(counts) > 2 and (np.diff(counts) > 0).all()
        clock.slices = 0
        assert_same(solve(str(path), 30, progress=True), whole)
        assert clock.slices == 0
    assert os.listdir(path.parent) == [path.name]


def test_a_save_that_is_cut_short_anywhere_is_ignored(path):
    with timed_by_work(0.01):
        solve(path, max_time=0.5)
    before, runs = path.read_bytes(), saved_runs(path)
    whole, after = solve(path), path.read_bytes()
    for end in np.linspace(len(before), len(after), 5).astype(int):
        path.write_bytes(before + after[len(before) : end])
        assert saved_runs(path).tolist() == runs.tolist() != []
        assert_same(solve(path), whole)
        assert len(saved_runs(path)) == 6


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"power": 4}, "with another objective"),
        ({"tilt": 0.25 + 1e-15}, "with another objective"),
        ({"weights": (1.0, 3.0 + 1e-15)}, "with another objective"),
        ({"args": np.r_[1 + np.arange(5) / 6, 7]}, "with other data in args"),
        ({"starts": {"at": np.ones((6, 2))}}, "with other starts"),
        ({"count": 7}, "with other starts"),
        ({"gtol": 1e-8}, "setting of gtol"),
        ({"max_steps": 9}, "setting of max_steps"),
        ({"bounds": (-5, 6)}, "setting of bounds"),
        ({"history": 3}, "setting of history"),
        ({"method": "newton"}, "setting of method"),
        ({"wrt": {"at": np.array([True, False])}}, "setting of wrt"),
    ],
)
def test_another_study_is_refused(path, changes, cause):
    solve(path)
    assert_refused(path, cause, **changes)


def test_parts_and_stop_functions_are_known_by_what_they_hold(path):
    def options(memory=3, level=1e-3):
        method = jaxtr.methods.lbfgs(memory=memory)
        return {"method": method, "stop": lambda state: state.grad_norm < level, "max_time": 0}

    solve(path, **options())
    solve(path, **options())
    assert_refused(path, "setting of method", **options(memory=4))
    assert_refused(path, "another stop function", **options(level=1e-4))


def test_another_release_goes_by_the_value_of_the_objective(path, monkeypatch):
    whole = solve(path)
    monkeypatch.setattr(identity, "_version", lambda: "later")
    assert_same(solve(path, tilt=0.25 + 1e-15), whole)
    assert_refused(path, "another objective", tilt=0.26)


def test_a_damaged_file_is_refused(path):
    solve(path)
    content = path.read_bytes()
    for place in [*range(0, 28, 3), 200, len(content) // 2, len(content) - 1]:
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        assert_refused(path, "damaged")
        path.write_bytes(content[:place])
        assert_refused(path, "damaged")
    path.write_bytes(content[:12] + b"\2" + content[13:])
    assert_refused(path, "later release")


def test_a_file_of_format_1_goes_on(path):
    shutil.copy(HERE / "format_1.study", path)
    assert saved_runs(path).tolist() == [0, 1, 2]
    study, whole = solve(path), solve(None)
    assert study.results.success.all() and len(saved_runs(path)) == 6
    np.testing.assert_allclose(study.results.x["at"], whole.results.x["at"], atol=1e-7)
    np.testing.assert_array_equal(study.results.aux["coarse"], whole.results.aux["coarse"])


def test_a_full_disk_costs_neither_the_study_nor_the_file(path):
    resource = pytest.importorskip("resource")
    whole, usual = solve(None), resource.getrlimit(resource.RLIMIT_FSIZE)

    def with_room(size, path):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
        try:
            return solve(path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)

    with timed_by_work(0.01):
        solve(path, max_time=0.5)
    runs = saved_runs(path)
    with pytest.warns(RuntimeWarning, match="wells.study' cannot be written"):
        assert_same(with_room(path.stat().st_size + 300, path), whole)
    assert saved_runs(path).tolist() == runs.tolist() != []
    assert_same(solve(path), whole)
    with pytest.raises(OSError, match="new' cannot be written"):
        with_room(100, path.with_name("new"))
    assert os.listdir(path.parent) == [path.name]


def test_misuse_is_named(path):
    with pytest.raises(ValueError, match="checkpoint cannot be written under jit"):
        jax.jit(lambda x: jaxtr.multistart(jnp.cos, x, checkpoint=path))(jnp.ones(2))
    with pytest.raises(TypeError, match="path of a file"):
        solve(True)
    for unfit in (path / "below", path.parent):
        with pytest.raises(OSError, match="checkpoint .* cannot be written"):
            solve(unfit)
    solve(path)
    fcntl = pytest.importorskip("fcntl")
    with path.open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert_refused(path, "in use by another study")


def test_real_kills_lose_no_saved_run(path):
    count, counts = 3000, []
    command = [sys.executable, "-m", "tests.studies.saving", str(path), str(count)]
    for growth in (1, 20_000, 50_000):  # The first kill comes as soon as there is a file.
        size = path.stat().st_size if path.exists() else 0
        with subprocess.Popen(command, cwd=HERE.parents[1]) as process:
            while not (path.exists() and path.stat().st_size >= size + growth):
                assert process.poll() is None
                time.sleep(1e-3)
            process.kill()
        counts.append(len(saved_runs(path, count)))
    assert counts[0] < counts[1] < counts[2] < count
    assert_same(solve(path, count), solve(None, count))
