"""The examples in the README, the docs and the docstrings run, under JAX's default settings."""

import os
import pathlib
import re
import subprocess
import sys
import textwrap

import pytest

pytestmark = pytest.mark.standard_promotion

ROOT = pathlib.Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python *\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def script_of(markdown):
    """The page's Python blocks in order, each on the lines that it has in the page."""
    script = ""
    for block in BLOCK.finditer(markdown):
        line = markdown.count("\n", 0, block.start(2))
        script += "\n" * (line - script.count("\n")) + textwrap.dedent(block[2])
    return script


def run_python(*arguments, cwd):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg", "JAX_ENABLE_X64": "0"}
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )


def run_page(page, directory):
    # Named so that it cannot shadow a module, as optax.py would.
    script = directory / f"{page.stem}-page.py"
    script.write_text(script_of(page.read_text("utf-8")), "utf-8")
    return run_python(script, cwd=directory)


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text("utf-8")]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_page(page, tmp_path):
    text = page.read_text("utf-8")
    assert len(BLOCK.findall(text)) == text.count("```python"), "A block would go untested."
    process = run_page(page, tmp_path)
    assert process.returncode == 0, process.stderr


def test_a_fault_in_a_later_block_is_found_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\na = 0\n```\n```bash\nls\n```\n- Item\n  ```python\n  1 / a\n  ```\n"
    )
    process = run_page(page, tmp_path)
    assert process.returncode == 1
    assert "line 9" in process.stderr and "ZeroDivisionError" in process.stderr


def test_docstrings():
    process = run_python("-m", "pytest", "-q", "--doctest-modules", "jaxtr", cwd=ROOT)
    assert process.returncode == 0, process.stdout + process.stderr
