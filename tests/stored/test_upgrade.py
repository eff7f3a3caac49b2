"""What each released format stored still opens, whole, and runs on to the solution."""

import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx

import jaxtr
from jaxtr import Status
from tests.helpers import rosenbrock
from tests.stored import runs
from tests.stored.runs import RUNS


def read(version, name):
    with zipfile.ZipFile(Path(__file__).with_name(f"format_{version}.zip")) as archive:
        return archive.read(name)


PICKLE, MSGPACK = read(1, "states.pickle"), read(1, "states.msgpack")
FORMATS = {1: pickle.loads(PICKLE), 2: pickle.loads(read(2, "states.pickle"))}
PICKLED = FORMATS[1]
EACH_FORMAT = pytest.mark.parametrize("version", FORMATS)
EVERY_RUN = RUNS | runs.RUNS_WITH_LEAVES


def stored_states(name):
    return {version: FORMATS[version][name] for version in (FORMATS if name in RUNS else [2])}


@pytest.fixture(scope="module")
def restored(tmp_path_factory):
    def restore(version):
        folder = tmp_path_factory.mktemp("stored")
        with zipfile.ZipFile(Path(__file__).with_name(f"format_{version}.zip")) as archive:
            archive.extractall(folder)
        with ocp.StandardCheckpointer() as checkpointer:
            plain = flax.serialization.msgpack_restore(read(version, "states.msgpack"))
            return [checkpointer.restore(folder / "orbax"), plain]

    return {version: restore(version) for version in FORMATS}


def assert_identical(left, right):
    assert jax.tree.structure(left) == jax.tree.structure(right)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), left, right)


def fields_of(state):
    """The fields of a `State`, or of the one inside an optimiser's."""
    if isinstance(state, jaxtr.State):
        return state._asdict()
    inner = state["optimiser"]
    inner = inner if hasattr(inner, "solver") else inner[-1]
    return inner._asdict() | inner.solver


def entries_of(tree):
    """The non-zero numbers, however they are packed."""
    return {entry for leaf in jax.tree.leaves(tree) for entry in np.ravel(leaf).tolist() if entry}


def assert_carried_over(old, new):
    old, new = fields_of(old), fields_of(new)
    kept = ("x", "value", "grad", "aux", "steps", "nit", "nfev", "njev", "nhev", "status")
    # Of an x with several leaves, these may hold vectors that are now packed.
    packed = ("radius_rule", "acceptance") + ("x", "best") * ("solver" in old)
    packed = packed if len(jax.tree.leaves(old["x"])) > 1 else ()
    for name in (*kept, "radius", "reference", "radius_rule", "acceptance", "best"):
        if name in packed:
            assert entries_of(old[name]) == entries_of(new[name])
        else:
            assert_identical(old[name], new[name])
    # A small matrix that grows with the memory is checked by the step that it gives, below.
    model = old["model"].pairs if hasattr(old["model"], "evaluations") else old["model"]
    model = model._replace(inverse=None) if hasattr(model, "along") else model
    curvature = [leaf for leaf in jax.tree.leaves(model) if leaf.ndim >= 2]
    is_mixed = len({str(np.asarray(leaf).dtype) for leaf in jax.tree.leaves(old["x"])}) > 1
    if is_mixed and hasattr(model[0], "factor"):  # Reordered, and made triangular again.
        factors = model[0].factor, new["model"][0].factor
        np.testing.assert_allclose(*map(np.linalg.svdvals, factors), atol=1e-12)
    else:
        assert entries_of(curvature) <= entries_of(new["model"])
    assert curvature or "ProductState" in str(jax.tree.structure(model))


@pytest.mark.parametrize("name", EVERY_RUN)
def test_a_state_opens_however_it_was_stored(name, restored):
    fresh = EVERY_RUN[name].fresh()
    for version, old in stored_states(name).items():
        state = jaxtr.upgrade(old, like=fresh)
        assert_carried_over(old, state)
        for states in restored[version]:
            assert_identical(jaxtr.upgrade(states[name], like=fresh), state)
        assert_identical(jaxtr.upgrade(state, like=fresh), state)


@pytest.mark.parametrize(
    ("name", "version"), [(name, version) for name in EVERY_RUN for version in stored_states(name)]
)
def test_a_state_runs_on(name, version):
    run, old = EVERY_RUN[name], FORMATS[version][name]
    # These take gradient steps, and how many thousands they need hangs on rounding.
    steps = 20_000 if name.endswith(("ftrb", "ainart")) else 3000
    end = fields_of(run.advance(jaxtr.upgrade(old, like=run.fresh()), steps))
    assert end["status"] == Status.CONVERGED and end["nfev"] > fields_of(old)["nfev"]
    leaves = jax.tree.leaves(end["x"])
    rtol = 2e-3 if any(leaf.dtype == np.float32 for leaf in leaves) else 1e-7
    for leaf in leaves:
        np.testing.assert_allclose(leaf, run.solution, rtol=rtol)


def test_a_batch_with_leaves():
    old = FORMATS[2]["batch_of_leaves"]
    assert_carried_over(old, jaxtr.upgrade(old, like=runs.batch_of_leaves(0)))


def test_a_failure_keeps_its_message():
    assert "x['b'] runs away" in FORMATS[2]["failure"].message


@pytest.mark.parametrize("name", ["lbfgs", "auto_large", "auto_small", "nntr"])
def test_the_next_trial_is_the_step_of_the_stored_curvature(name):
    run, old = RUNS[name], PICKLED[name]
    state = jaxtr.upgrade(old, like=run.fresh())._replace(radius=jnp.float64(1e9))
    model, tried = getattr(old.model, "pairs", old.model), []

    def recording(x):
        jax.debug.callback(tried.append, x)
        return rosenbrock(x)

    jaxtr.step(recording, state, method=run.method)
    jax.effects_barrier()
    if name == "auto_small":
        inverse = np.linalg.inv(model.matrix)
    elif name == "nntr":
        inverse = model.inverse
    else:
        inverse = np.diag(model.gamma * model.diagonal.compliance[0])
        for slot in (int(model.diagonal.pairs) + np.arange(10)) % 10:
            s, y = model.s[0][slot], model.y[0][slot]
            projection = np.eye(len(s)) - np.outer(s, y)
            inverse = projection @ inverse @ projection.T + np.outer(s, s)
    np.testing.assert_allclose(tried[0], old.x - inverse @ old.grad, rtol=1e-8, atol=1e-12)


@EACH_FORMAT
def test_a_leaf_that_is_no_array_and_a_batch(version):
    stored = FORMATS[version]
    state = jaxtr.upgrade(stored["named"], like=runs.NAMED.fresh())
    assert_carried_over(stored["named"], state)
    assert runs.NAMED.advance(state, 500).status == Status.CONVERGED

    states = jaxtr.upgrade(stored["batch"], like=runs.batch(0))
    assert_carried_over(stored["batch"], states)
    ends = jax.vmap(lambda state: jaxtr.run(rosenbrock, state, method="lbfgs"))(states)
    np.testing.assert_allclose(ends.x, 1, rtol=1e-9)


def test_a_state_inside_flaxs_wrappers():
    def wrapped(state):
        return jax.tree.map(nnx.Variable, state["optimiser"])

    run, old = RUNS["optax"], PICKLED["optax"]
    state = jaxtr.upgrade(wrapped(old), like=wrapped(run.fresh()))
    assert_identical(state, wrapped(jaxtr.upgrade(old, like=run.fresh())))


def test_an_upgraded_state_can_be_donated():
    run = RUNS["optax_auto"]
    state = jaxtr.upgrade(PICKLED["optax_auto"], like=run.fresh())
    later = jax.jit(lambda state: run.advance(state, 1), donate_argnums=0)(state)
    assert optax.tree.get(later["optimiser"], "count") == run.steps + 1


@EACH_FORMAT
def test_a_result_and_a_study_open_directly(version):
    result, study = FORMATS[version]["result"], FORMATS[version]["study"]
    assert isinstance(result, jaxtr.Result) and result.success and "Converged" in repr(result)
    np.testing.assert_allclose(result.x, 1)
    assert int(result.history.accepted.sum()) == result.nit

    assert isinstance(study, jaxtr.Study) and "3 starts" in repr(study)
    roots = np.sort(np.roots([4, 0, -4, 0.25]))[[0, 2]]
    for minima in (study.minima(), FORMATS[version]["minima"]):
        assert all(isinstance(minimum, jaxtr.Minimum) for minimum in minima)
        np.testing.assert_allclose([minimum.x for minimum in minima], roots)
    np.testing.assert_allclose(study.best.x, roots[0])


def test_a_pickle_opens_before_jaxtr_is_imported():
    code = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    opening = b"cjaxtr.api.study\nStudy\n."  # The way in which a pickle names a class.
    assert pickle.load(io.BytesIO(opening)) is jaxtr.Study
    for content, kind in ((opening, b"type"), (PICKLE, b"dict")):
        output = subprocess.check_output([sys.executable, "-c", code], input=content)
        assert output.strip() == kind


def test_a_state_that_cannot_be_read_says_why():
    fresh, old = RUNS["lbfgs"].fresh(), PICKLED["lbfgs"]
    plain = flax.serialization.msgpack_restore(MSGPACK)["lbfgs"]
    faults = {
        "holds no jaxtr state": ("checkpoint/12", fresh),
        "needs no upgrade": (PICKLED["result"], fresh),
        r"lacks model/.* has model/.*another method": (PICKLED["newton"], fresh),
        "lacks radius": ({name: plain[name] for name in plain if name != "radius"}, fresh),
        "has novelty.*later release": (fresh._asdict() | {"novelty": 1.0}, fresh),
        r"x is float64\[3\], but in `like` it is float64\[6\]": (old._replace(x=old.x[:3]), fresh),
        r"x is float32\[6\]": (PICKLED["lbfgs_float32"], fresh),
        "not only their shapes": (old, jax.eval_shape(lambda: fresh)),
    }
    for message, (stored, like) in faults.items():
        with pytest.raises(ValueError, match=message):
            jaxtr.upgrade(stored, like=like)


def test_an_old_state_that_is_used_as_it_is_names_upgrade():
    for name in ("lbfgs", "optax"):
        with pytest.raises(ValueError, match=r"jaxtr\.upgrade"):
            RUNS[name].advance(PICKLED[name], 1)


def test_auto_keeps_stored_pairs_that_it_would_no_longer_afford():
    run, old = RUNS["auto_large"], PICKLED["auto_large"]
    fresh, lean = run.fresh(), jaxtr.init(run.fun, run.x0, method=jaxtr.methods.lbfgs(memory=8))
    state = jaxtr.upgrade(old, like=fresh._replace(model=(lean.model, fresh.model[1])))
    assert_identical(state.model[0].s, old.model.pairs.s)
    assert run.advance(state, 3000).status == Status.CONVERGED


def test_init_gives_a_fit_with_no_forward_mode_the_model_that_stored_states_have():
    @jax.custom_vjp
    def scaled(x):
        return x * np.arange(500.0)

    scaled.defvjp(lambda x: (scaled(x), None), lambda _, g: (g @ np.arange(500.0),))
    cost = jaxtr.sum_of_squares(lambda x: scaled(x) - 1)
    assert jax.eval_shape(lambda: jaxtr.init(cost, 1.0)).model[0].factor.shape == (2, 1)
