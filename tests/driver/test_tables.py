"""Tables and lists mean what they mean in Python, or the call is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import special, stats

import jaxtr
from jaxtr.driver.compiling import tracing
from jaxtr.driver.reading import bounds, variables
from jaxtr.xla import operators
from tests.driver.calls import QUICK, compilations, distance

pytestmark = pytest.mark.standard_promotion

P = np.array([0.7, -1.3])
FRAME = pd.DataFrame(
    {"t": [1.0, 2.0, 4.0, 8.0], "y": [3.0, 4.5, 1.0, 7.0], 0: [5.0, 1.0, 2.0, 0.5]}, [2, 0, 3, 1]
)
MIXED = FRAME.assign(group=[1, 0, 0, 1], name=list("abab"))


def value(fun, *args):
    objective = tracing.trace(fun, P, args, has_aux=False)
    return float(jax.jit(objective.function)(objective.inputs, P)[0])


def misfit(p, df):
    return p[0] * df["t"] - df["y"]


# Each also runs on the real table, with p as a NumPy array.
AS_IN_PANDAS = {
    "len": lambda p, df: (misfit(p, df) ** 2).sum() + len(df) * p[1],
    "column 0": lambda p, df: (p[0] * df[0]).sum(),
    "label 0": lambda p, df: misfit(p, df)[0] + p[1] * df.y[0],
    "std": lambda p, df: (misfit(p, df) / df.y.std()).sum(),
    "std of a misfit": lambda p, df: misfit(p, df).std() + misfit(p, df).var(ddof=0),
    "means": lambda p, df: ((p[0] * df - df.mean()) ** 2).mean()["y"],
    "by rows": lambda p, df: (df * p[0]).sum(axis=1)[3],
    "product": lambda p, df: (df[["t", "y"]] @ p - df[0]).std() + df[["y", "t"]].dot(p)[1],
    "aligned data": lambda p, df: (p[0] * (df.t - df.y.sort_index())).max(),
    "groups": lambda p, df: (p[0] * np.log(df.y).groupby(df.t > 2).mean()).sum(),
    "masks": lambda p, df: (p[1] * df[df.t > 1].y.iloc[1:]).abs().min(),
}


@pytest.mark.parametrize("name", AS_IN_PANDAS)
def test_common_uses_give_what_pandas_gives(name):
    fun = AS_IN_PANDAS[name]
    assert value(fun, FRAME) == pytest.approx(fun(P, FRAME))
    assert value(jax.jit(fun), FRAME) == pytest.approx(fun(P, FRAME))


STEPS = [
    lambda a, p, df: p[0] * a,
    lambda a, p, df: a / p[1] + 1,
    lambda a, p, df: df["y"] - a,
    lambda a, p, df: a * df["t"].sort_index(),
    lambda a, p, df: np.arange(1.0, 5.0) * a,
    lambda a, p, df: a - a.mean(),
    lambda a, p, df: a / a.std(),
    lambda a, p, df: a * (a > p[0]),
    lambda a, p, df: a[1:] - a[:-1],
    lambda a, p, df: a[0],
    lambda a, p, df: a.cumsum(),
    lambda a, p, df: a.T,
    lambda a, p, df: a.sum(),
    lambda a, p, df: len(a) * a,
    lambda a, p, df: a @ df,
]


@settings(max_examples=100)
@given(
    order=st.permutations(range(4)),
    has_gap=st.booleans(),
    column=st.sampled_from(["t", 0, ["t", "y", 0]]),
    before=st.lists(st.sampled_from(STEPS), max_size=2),
    after=st.lists(st.sampled_from(STEPS), max_size=2),
    end=st.sampled_from(["sum", "mean", "var", "max"]),
)
def test_an_objective_gives_what_pandas_gives_or_is_refused(
    order, has_gap, column, before, after, end
):
    frame = FRAME.set_axis(order)
    frame["t"] = frame["t"].mask(has_gap & (frame["t"] == 2))

    def fun(p, df):
        a = df[column]
        for step in (*before, STEPS[0], *after):
            a = step(a, p, df)
        while np.ndim(a):
            a = getattr(a, end)()
        return a

    try:
        with np.errstate(all="ignore"):
            truth = float(fun(P, frame))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        return
    try:
        found = value(fun, frame)
    except (AttributeError, TypeError) as error:
        assert "to_numpy" in str(error)
    else:
        assert found == pytest.approx(truth, nan_ok=True, abs=1e-9)


@pytest.mark.parametrize(
    "fun",
    [
        lambda p, df: jnp.sum(jax.nn.relu(p[0] * df["t"] - 1) + jnp.exp(p[1] * df["t"])),
        lambda p, df: stats.norm.logpdf(df["y"], p[df["group"]], 2.0).sum(),
        lambda p, df: (
            p.at[df["group"] - 1].add(df["y"] * p[0]).prod() + (p[0] * df["t"])[None, 1:].sum()
        ),
        lambda p, df: (
            jax.ops.segment_sum(p[0] * df["y"], df["group"], 2).prod() + p[df["group"]][0]
        ),
        lambda p, df: special.xlogy(df["y"], p[0] * df["t"]).sum(),
        lambda p, df: jax.lax.scan(lambda c, y: (c * p[0] + y, None), 0.0, df["y"])[0],
        lambda p, df: jax.vmap(lambda y: y * p[0])(df["y"]).sum(),
        lambda p, df: jnp.sum(df["t"][:, None] * p[None]) + (p[0] * df["y"]).reshape(2, 2)[0, 1],
    ],
)
def test_jaxs_functions_take_a_column_as_an_array(fun):
    objective = tracing.trace(fun, P, (MIXED,), has_aux=False)
    arrays = {name: MIXED[name].to_numpy() for name in ("t", "y", "group")}
    ours, true = jax.jit(lambda p: (objective.evaluate(p).g, jax.grad(fun)(p, arrays)))(P)
    np.testing.assert_allclose(ours, true)


@pytest.mark.parametrize("name", AS_IN_PANDAS)
def test_a_column_that_serves_as_an_index_keeps_its_meaning_too(name):
    def fun(p, df, g):
        by_label = (p[0] * g).std() + (df.t - g.sort_index()).iloc[0] + g[0] + g.std()
        by_label += df.y.sort_index().groupby(g).max().iloc[0]
        return AS_IN_PANDAS[name](p, df) + by_label + p[g].sum() + p[1 - g][0]

    data = (FRAME.astype({"t": int}), MIXED["group"])
    assert value(fun, *data) == pytest.approx(fun(P, *data))


def test_pandas_is_not_handed_such_a_column_as_a_plain_array():
    with pytest.raises((TypeError, ValueError), match="to_numpy"):
        value(lambda p, df: p[df.group].sum() + df.y.sort_index().loc[df.group > 0].sum(), MIXED)


def test_an_error_of_jaxs_own_gains_the_remedy():
    with pytest.raises((TypeError, ValueError)) as caught:
        value(lambda p, df: jax.lax.exp(misfit(p, df)).sum(), FRAME)
    assert "to_numpy" in str(caught.value)


def test_a_frame_keeps_its_labels_within_a_jitted_helper():
    helper = jax.jit(lambda p, df: (p[0] * df[0]).std() + len(df) * df.mean()["y"])
    assert value(lambda p, df: helper(p, df), FRAME) == pytest.approx(helper.__wrapped__(P, FRAME))


def test_a_likelihood_that_counts_rows_and_new_data_compile_once():
    def fun(p, df):
        return jnp.sum((df["y"] - p[0]) ** 2) / 2 * jnp.exp(-2 * p[1]) + len(df) * p[1]

    jaxtr.minimize(fun, np.ones(2), MIXED, **QUICK)
    with compilations() as compiled_now:
        x = jaxtr.minimize(fun, np.ones(2), MIXED.assign(y=MIXED.t), **QUICK).x
    assert not compiled_now
    np.testing.assert_allclose(x, [MIXED.t.mean(), np.log(MIXED.t.std(ddof=0))], rtol=1e-6)


def test_another_librarys_array_does_its_own_indexing_and_no_statistics():
    class Other:
        def __init__(self, values):
            self.values = values

        def __array__(self, dtype=None, copy=None):
            return self.values

        def __getitem__(self, key):
            return Other(self.values[:, key])

    table = Other(FRAME.to_numpy())
    assert value(lambda p, a: (p[0] * a[1]).sum(), table) == pytest.approx(P[0] * FRAME.y.sum())
    with pytest.raises(TypeError, match="to_numpy"):
        value(lambda p, a: (p[0] * a[1]).std(), table)


def test_if_jaxs_operators_cannot_defer_a_table_is_refused(monkeypatch):
    monkeypatch.setattr(operators, "is_asked_by_operator", lambda: False)
    monkeypatch.setattr(operators, "can_defer", operators.can_defer.__wrapped__)
    with pytest.raises(TypeError, match="to_numpy"):
        value(AS_IN_PANDAS["std of a misfit"], FRAME)


def test_a_list_operation_with_two_meanings_is_refused():
    for fun in (
        lambda p, y: distance(p[0], 2 * y),
        lambda p, y: distance(p[0], y[1:] + y[:-1]),
        lambda p, y: jnp.sum(jnp.where(y == 1, 0, p[0] - y)),
    ):
        with pytest.raises(TypeError, match="one thing for a list.*numpy.asarray"):
            value(fun, [1.0, 4.0])
    # Only an array can be meant here, and only a list there.
    assert value(lambda p, y: distance(p, 2 * y), [1.0, 4.0]) == pytest.approx(
        distance(P, [2, 8] * P**0)
    )
    assert value(lambda p, y: p[0] * len(2 * y), [1.0, 4.0]) == pytest.approx(4 * P[0])


START = pd.Series({"a": 1.0, "b": 2.0, "c": 3.0})
UPPER = pd.Series({"c": 30.0, "a": 10.0, "b": 20.0})


@pytest.mark.parametrize(
    ("x0", "box", "upper"),
    [
        (START, (0, UPPER), [10, 20, 30]),
        (START, (0, UPPER[["b"]]), [np.inf, 20, np.inf]),
        (START, (0, UPPER.reset_index(drop=True)), [30, 10, 20]),
        (START[:2], (-UPPER[["b", "a"]], UPPER[["b", "a"]]), [10, 20]),
        (START, pd.DataFrame({"lb": 0, "ub": UPPER}), [10, 20, 30]),
        (START, pd.DataFrame([0 * UPPER, UPPER]), [10, 20, 30]),
        (START.to_dict(), (0, UPPER), [10, 20, 30]),
        (START.to_dict(), pd.DataFrame({"lb": 0, "ub": UPPER}), [10, 20, 30]),
        ({"w": START}, {"w": (0, UPPER)}, [10, 20, 30]),
        (pd.DataFrame([START, START]), (0, UPPER), [10, 20, 30]),
    ],
)
def test_bounds_are_matched_by_label(x0, box, upper):
    sides = bounds.operand(box, variables.read(x0)[0], x0)
    assert np.hstack(sides[1]).tolist() == upper


def test_the_drivers_match_bounds_and_wrt_by_label():
    options = {"bounds": (0, UPPER), "method": "lbfgs", "gtol": 1e-9}
    held = pd.Series({"b": False, "c": True, "a": True})
    assert jaxtr.minimize(distance, START, 99.0, wrt=held, **options).x.tolist() == [10, 2, 30]
    starts = pd.DataFrame([START])
    with pytest.raises(ValueError, match="labels of a bound of x0 do not fit"):
        jaxtr.multistart(distance, starts, 99.0, bounds=(0, UPPER.rename({"a": "z"})))


def test_labels_that_would_be_matched_by_position_are_refused():
    for call in (
        lambda: jaxtr.minimize(distance, START, UPPER),
        lambda: jaxtr.minimize(distance, np.ones(3), 1.0, bounds=(START, UPPER)),
        lambda: jaxtr.multistart(distance, START, UPPER, args_axes=0),
        lambda: jaxtr.multistart(lambda x, a, b: x, np.ones(1), (START, UPPER), args_axes=0),
    ):
        with pytest.raises(ValueError, match="different orders.*reindex"):
            call()
