"""Tables of results, with the device and versions that produced them."""

import csv
import importlib.metadata
import os
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

RESULTS = Path(__file__).parent / "results"

Row = Mapping[str, Any]


def describe_environment(packages: Sequence[str] = ("jaxtr", "jax", "optax")) -> str:
    """One line that names the device and the versions."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    return (
        f"Device {jax.devices()[0].device_kind}; host {_processor_name()}, {cores} cores; "
        f"Python {platform.python_version()}, {versions}"
    )


def markdown_table(rows: Sequence[Row]) -> str:
    """Lay out rows that share their keys, padded so that a terminal shows them well too."""
    lines = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def publish(rows: Sequence[Row], path: Path) -> None:
    """Print the rows and write them as CSV."""
    environment = describe_environment()
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [*rows[0], "environment"], lineterminator="\n")
        writer.writeheader()
        writer.writerows({**row, "environment": environment} for row in rows)
    print(f"{markdown_table(rows)}\n\n{environment}\nWrote {path}\n")


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value)


def _processor_name() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
