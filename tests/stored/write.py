"""Store the runs in today's format: `python -m tests.stored.write format_3.zip`.

Do this once for each released format, on the oldest supported JAX, and never rewrite an archive.
"""

import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import flax.serialization
import jax
import orbax.checkpoint as ocp

import jaxtr
from tests.helpers import rosenbrock
from tests.stored import runs


def write(target):
    every = runs.RUNS | runs.RUNS_WITH_LEAVES
    states = {name: run.advance(run.fresh(), run.steps) for name, run in every.items()}
    study = jaxtr.multistart(runs.double_well, [-2.0, -0.5, 2.0], history=4)
    others = {
        "named": runs.NAMED.advance(runs.NAMED.fresh(), runs.NAMED.steps),
        "batch": runs.batch(5),
        "batch_of_leaves": runs.batch_of_leaves(5),
        "failure": jaxtr.minimize(lambda p: p["a"] ** 2 + jax.numpy.exp(-p["b"]), {"a": 1, "b": 0}),
        "result": jaxtr.minimize(rosenbrock, [-1.2, 1.0], history=50),
        "study": study,
        "minima": study.minima(),
    }
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("states.pickle", pickle.dumps(states | others))
        archive.writestr("states.msgpack", flax.serialization.to_bytes(states))
        with tempfile.TemporaryDirectory() as scratch:
            with ocp.StandardCheckpointer() as checkpointer:
                checkpointer.save(Path(scratch, "orbax"), states)
            for path in sorted(path for path in Path(scratch).rglob("*") if path.is_file()):
                # The marker's text names the temporary folder.
                content = b"" if path.name == "commit_success.txt" else path.read_bytes()
                archive.writestr(path.relative_to(scratch).as_posix(), content)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
