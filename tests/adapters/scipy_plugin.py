"""A pytest plugin that turns SciPy's own tests of `minimize` on `as_scipy`.

Calls that name one of SciPy's gradient methods, or none, go to jaxtr unless they have constraints.
The file that `OUTCOMES` names gets the error, or null, of each test that made such a call.
"""

import inspect
import json
import os
import pathlib
import re

import pytest
from scipy import optimize

import jaxtr

REPLACED = {
    **dict.fromkeys((None, "bfgs", "l-bfgs-b", "cg", "tnc", "dogleg", "trust-exact"), "auto"),
    **dict.fromkeys(("newton-cg", "trust-ncg", "trust-krylov"), "newton-cg"),
}
# Of other solvers, of one method's own settings, or of the very iterates that it makes.
NOT_GENERAL = re.compile(
    r"powell|neldermead|slsqp|coby|constr|Scalar|Bracket|Brute|Global|IterationLimits|too_many"
    r"|c1|c2|hess_inv0|maxls|concordance|NoWrapper|::test_(cg|bfgs|ncg|ncg_hessp?)$"
)

scipys_minimize = optimize.minimize
calls, outcomes = [], {}


def replacement(method):
    return REPLACED.get(method.lower() if isinstance(method, str) else method)


def minimize(fun, x0, args=(), method=None, *rest, **keywords):
    if replacement(method) and not keywords.get("constraints"):
        calls.append(method)
        method = jaxtr.as_scipy(replacement(method))
    return scipys_minimize(fun, x0, args, method, *rest, **keywords)


def pytest_configure():
    optimize.minimize = minimize


def pytest_collection_modifyitems(items):
    def is_general(item):
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        return (
            "minimize(" in inspect.getsource(item.function)
            and replacement(parameters.get("method"))
            and not NOT_GENERAL.search(item.nodeid.partition("[")[0])
        )

    items[:] = filter(is_general, items)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if calls and not report.skipped:
        name = item.nodeid.rpartition("/")[2]
        outcomes[name] = str(report.longrepr) if report.failed else None
    calls.clear()
    return report


def pytest_sessionfinish():
    pathlib.Path(os.environ["OUTCOMES"]).write_text(json.dumps(outcomes), "utf-8")
