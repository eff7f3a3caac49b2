"""The examples in the README, the docs and the docstrings run, under JAX's default settings.

A `text` block right after a Python block is what that block prints. Line breaks do not count, and
`...` stands for anything.
"""

import doctest
import os
import pathlib
import re
import subprocess
import sys
import textwrap

import pytest

import jaxtr

pytestmark = pytest.mark.standard_promotion

ROOT = pathlib.Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python *\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
OUTPUT = re.compile(r"\s*```text\n(.*?)```", re.DOTALL)
END_OF_BLOCK = "\f"


def script_of(markdown):
    """The page's Python blocks in order, each on the lines that it has in the page."""
    script = ""
    for block in BLOCK.finditer(markdown):
        line = markdown.count("\n", 0, block.start(2))
        script += "\n" * (line - script.count("\n")) + textwrap.dedent(block[2])
        script += f"print({END_OF_BLOCK!r})\n"
    return script


def wrong_outputs(markdown, stdout):
    """Each output that the page shows and its block did not print, with what it did print."""
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    printed = stdout.split(END_OF_BLOCK)[:-1]
    return [
        (shown[1], text.strip())
        for block, text in zip(BLOCK.finditer(markdown), printed, strict=True)
        if (shown := OUTPUT.match(markdown, block.end()))
        and not doctest.OutputChecker().check_output(shown[1], text, flags)
    ]


def run_python(*arguments, cwd):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg", "JAX_ENABLE_X64": "0"}
    environment["PYTHONIOENCODING"] = "utf-8"
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env=environment,
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )


def run_page(page, directory):
    # Named so that it cannot shadow a module, as optax.py would.
    script = directory / f"{page.stem}-page.py"
    script.write_text(script_of(page.read_text("utf-8")), "utf-8")
    return run_python(script, cwd=directory)


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text("utf-8")]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_page(page, tmp_path):
    text = page.read_text("utf-8")
    assert len(BLOCK.findall(text)) == text.count("```python"), "A block would go untested."
    process = run_page(page, tmp_path)
    assert process.returncode == 0, process.stderr
    assert wrong_outputs(text, process.stdout) == []


def test_a_wrong_output_is_found(tmp_path):
    page = tmp_path / "page.md"
    text = "```python\nprint(1, 2)\n```\n```text\n1\n...\n```\n"
    text += "```python\nprint(3)\n```\n\n```text\n4\n```\n"
    page.write_text(text)
    assert wrong_outputs(text, run_page(page, tmp_path).stdout) == [("4\n", "3")]


def test_a_second_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    recipe = (ROOT / "docs/recipes.md").read_text("utf-8").partition("## Keeping compiled code")[2]
    script = re.search(r"```py\n(.*?)```", recipe, re.DOTALL)[1]
    first, later = OUTPUT.findall(recipe)
    for shown in (first, later):
        process = run_python("-c", script, cwd=tmp_path)
        assert process.stdout == shown, process.stderr


def test_a_fault_in_a_later_block_is_found_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\na = 0\n```\n```bash\nls\n```\n- Item\n  ```python\n  1 / a\n  ```\n"
    )
    process = run_page(page, tmp_path)
    assert process.returncode == 1
    assert "line 9" in process.stderr and "ZeroDivisionError" in process.stderr


def test_the_hint_for_max_nfev_agrees_with_the_table_of_names():
    page = (ROOT / "docs/migrating.md").read_text("utf-8")
    [ours] = re.findall(r"^\| `(\w+)`.*`max_nfev`", page, re.MULTILINE)
    assert ours == "max_steps"
    with pytest.raises(TypeError, match=f"'max_nfev'. Use {ours}"):
        jaxtr.least_squares(lambda x: x, [1.0], max_nfev=50)


def test_docstrings():
    process = run_python("-m", "pytest", "-q", "--doctest-modules", "jaxtr", cwd=ROOT)
    assert process.returncode == 0, process.stdout + process.stderr
