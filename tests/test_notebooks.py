"""Each notebook runs, and is committed with the plots that it draws."""

import pathlib

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

pytestmark = pytest.mark.standard_promotion

ROOT = pathlib.Path(__file__).parents[1]


def plots_by_cell(notebook):
    return [
        sum("image/png" in output.get("data", {}) for output in cell.get("outputs", []))
        for cell in notebook.cells
    ]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    committed = plots_by_cell(notebook)
    assert any(committed), "Run the notebook and commit it with its outputs."

    # With no installed kernel to choose from, Jupyter starts this interpreter.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, manager, timeout=600)
    client.execute(cwd=str(tmp_path), cleanup_kc=True)
    assert plots_by_cell(notebook) == committed
