"""What makes two calls of `multistart` the same study, in terms that hold in any process."""

import dataclasses
import hashlib
import importlib.metadata
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxtr.algebra import layout
from jaxtr.driver.compiling import compiled
from jaxtr.driver.compiling.programs import Captured
from jaxtr.studies.batch import program
from jaxtr.studies.batch.problem import Shared, first_row
from jaxtr.studies.batch.rows import Rows, from_host, to_host

_OBJECTIVE = "another objective"


class Identity(NamedTuple):
    """The keys of its digests are stored, and also name a difference to the user.

    Attributes:
        inputs: Digests of the starts, the data and the settings. One that is not given has none.
        functions: Digests of the user's traced functions, with the values that they close over.
        release: Of jaxtr and JAX. Others trace differently, so their `functions` say nothing.
        value: The objective at the first start. It stands in for those, and also shows a change in
            Python code that the objective calls back.
        tolerance: Relative, for that value: half of its digits, since hardware rounds differently.
    """

    inputs: dict[str, str]
    functions: dict[str, str]
    release: str
    value: float
    tolerance: float

    def differences(self, stored: dict[str, Any]) -> list[str]:
        ours, theirs = self.inputs, stored["inputs"]
        if self.release == stored["release"]:
            ours, theirs = ours | self.functions, theirs | stored["functions"]
        found = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
        is_same = np.isclose(self.value, stored["value"], self.tolerance, 0, equal_nan=True)
        return found if found or is_same else [_OBJECTIVE]


def of(
    stored: Rows, rows: Rows, shared: Shared, mesh: Mesh | None, limits: dict[str, Any]
) -> Identity:
    """`stored` is `rows` on the host. `limits` are as given, since their defaults may change."""
    row, settings = from_host(first_row(stored), rows), shared.settings
    problem, test = shared.of(row), settings.test
    given: dict[str, Any] = {name: float(n) for name, n in limits.items() if n is not None}
    given |= {name: getattr(test, name) for name in ("gtol", "xtol", "ftol")}
    given |= {
        "stop": None if test.stop is None else True,
        "method": settings.method,
        "bounds": settings.bounds,
        "wrt": problem.selection.roles and (problem.selection.roles, problem.selection.entries),
        "history": settings.observers.history,
        "loss": problem.loss,
        "f_scale": problem.scale,
        "jax_enable_x64": jax.enable_x64.value,
    }
    inputs = {"other starts": stored.x0, "other data in args": (shared.problem.data, stored.args)}
    inputs |= {f"another setting of {name}": each for name, each in given.items()}
    functions = {
        _OBJECTIVE: problem.function.around(problem.data, problem.x0),
        "another stop function": settings.hooks.stop,
        "another preconditioner": settings.hooks.preconditioners or None,
    }
    value = compiled.call(_value, shared, row, layout.Static(mesh))
    release = f"jaxtr {_version()}, JAX {jax.__version__}"
    tolerance = float(jnp.finfo(value.dtype).eps) ** 0.5
    return Identity(_digests(inputs), _digests(functions), release, float(value), tolerance)


def _value(shared: Shared, row: Rows, mesh: layout.Static) -> jax.Array:
    def evaluate(shared: Shared, row: Rows) -> jax.Array:
        problem = shared.of(row)
        x = problem.start()
        return problem.objective().value_and_aux(layout.to_vector(x), x)[0]

    if mesh.content is None:
        return evaluate(shared, row)
    whole = PartitionSpec()
    return program.on_each_device(evaluate, mesh.content, shared, row, whole, whole)


def _version() -> str:
    try:
        return importlib.metadata.version("jaxtr")
    except importlib.metadata.PackageNotFoundError:
        return "from source"


def _digests(named: dict[str, Any]) -> dict[str, str]:
    def digest(node: Any) -> str:
        state = hashlib.sha256()
        for word in _words(node):
            state.update(word.data if isinstance(word, np.ndarray) else f"{word!r},".encode())
        return state.hexdigest()

    return {name: digest(node) for name, node in named.items() if node is not None}


def _words(node: Any) -> Iterator[Any]:
    """Its content as plain values and arrays of bytes, with no address and no module's name."""
    children: Any = ()
    if isinstance(node, Captured):
        yield int(node.program.fingerprint)
        children = node.values
    elif layout.is_array(node) or (isinstance(node, float) and type(node) is not float):
        array = to_host(node)
        yield from (array.dtype.name, array.shape, np.ravel(array).view(np.uint8))
    elif node is None or isinstance(node, int | float | complex | str | bytes):
        yield node
    elif isinstance(node, layout.Static):
        children = [node.content]
    elif dataclasses.is_dataclass(node) and not isinstance(node, type):
        yield type(node).__name__
        children = [(field.name, getattr(node, field.name)) for field in dataclasses.fields(node)]
    elif isinstance(node, dict | tuple | list):
        yield len(node)
        children = node.items() if isinstance(node, dict) else node
    elif jax.tree_util.all_leaves([node]):
        yield getattr(node, "__name__", type(node).__name__)
    else:
        children = jax.tree.leaves(node)
    for child in children:
        yield from _words(child)
