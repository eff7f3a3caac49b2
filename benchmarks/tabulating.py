"""Tables of results, with the device and versions that produced them."""

import contextlib
import csv
import importlib.metadata
import math
import os
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

RESULTS = Path(__file__).parent / "results"

Row = Mapping[str, Any]

_PACKAGES = ("jaxtr", "jax", "optax")


def describe_environment(packages: Sequence[str] = _PACKAGES) -> str:
    """One line that names the device and the versions."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    noun = "core" if cores == 1 else "cores"
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    return (
        f"Device {jax.devices()[0].device_kind}; host {_processor_name()}, {cores} {noun}; "
        f"Python {platform.python_version()}, {versions}"
    )


def markdown_table(rows: Sequence[Row]) -> str:
    """Lay out rows that share their keys, padded so that a terminal shows them well too."""
    lines = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def captioned(rows: Sequence[Row], environment: str) -> str:
    """A table as the manual shows it, above the line that says where it was measured."""
    return f"{markdown_table(rows)}\n\n*{environment}*"


def publish(rows: Sequence[Row], path: Path) -> None:
    """Print the rows and write them as CSV."""
    environment = describe_environment()
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [*rows[0], "environment"], lineterminator="\n")
        writer.writeheader()
        writer.writerows({**row, "environment": environment} for row in rows)
    print(f"{captioned(rows, environment)}\n\nWrote {path}\n")


def read_published(path: Path) -> tuple[list[Row], str]:
    """The rows that `publish` wrote, and where they were measured."""
    with path.open(newline="", encoding="utf-8") as file:
        lines = list(csv.DictReader(file))
    environments = dict.fromkeys(line.pop("environment") for line in lines)
    rows = [{key: parsed_cell(text) for key, text in line.items()} for line in lines]
    return rows, " and ".join(environments)


def save_environment(results: Path, packages: Sequence[str] = _PACKAGES) -> None:
    """Note the device and the versions beside a file of results that has no column for them."""
    results.parent.mkdir(parents=True, exist_ok=True)
    _environment_path(results).write_text(describe_environment(packages) + "\n", "utf-8")


def saved_environment(results: Path) -> str:
    path = _environment_path(results)
    return path.read_text("utf-8").strip() if path.exists() else "Machine not recorded"


def rounded(number: float) -> str:
    """Two significant digits below 10, and three from there on."""
    if number == 0 or not math.isfinite(number):
        return f"{number:g}"
    if not 1e-3 <= abs(number) < 1e7:
        return f"{number:.1e}"
    digits = 2 if abs(number) < 9.95 else 3
    number = float(f"{number:.{digits}g}")
    decimals = digits - 1 - math.floor(math.log10(abs(number)))
    return f"{number:,.{max(decimals, 0)}f}"


def _environment_path(results: Path) -> Path:
    return results.with_name(f"{results.stem}-environment.txt")


def parsed_cell(text: str) -> Any:
    """The number, text or None that a cell of a CSV file was written from."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text or None


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return rounded(value)
    return f"{value:,}" if type(value) is int else str(value)


def _processor_name() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
