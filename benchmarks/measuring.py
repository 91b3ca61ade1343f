"""Gives the benchmarks their data, a fair way to time, and one form of table."""

import os
import platform
import re
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.rig import reference
from safemargin.assessment.encounters import encounters_of
from safemargin.cdm import read_bytes


class Comparison(NamedTuple):
    path: str
    beside: str
    ours: str
    theirs: str
    ratio: str
    target: str = ""


def require_data() -> None:
    if not reference.DATA.is_dir():
        sys.exit("The benchmarks read real CDMs from ../shared/data; see docs/development.md.")


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    model = re.search(r"model name\s*: (.*)", cpuinfo)
    vectors = next((name for name in ("avx512f", "avx2") if name in cpuinfo), "other vectors")
    cpu = model[1] if model else platform.processor()
    software = f"{platform.system()}; Python {platform.python_version()}"
    return f"{cpu}, {os.cpu_count()} cores, {vectors}; {software}"


def ellipsoids(name: str) -> tuple[np.ndarray, ...]:
    """Return center1, cov1, center2 and cov2 of a reference set, in metres in its states' frame."""
    cdms = [next(read_bytes(message, name)).outcome for message in reference.messages(name)]
    found = encounters_of(cdms)
    covs = found.roots @ found.roots.mT
    parts = found.positions_m[:, 0], covs[::2], found.positions_m[:, 1], covs[1::2]
    return tuple(map(np.ascontiguousarray, parts))


def column(name: str, heading: str) -> np.ndarray:
    return np.array([float(row[heading]) for row in reference.expected(name)])


def in_turns(*contenders: Callable[[], object], turns: int = 21) -> list[list[float]]:
    """Return each contender's seconds for each turn. Taking turns spreads the noise over all."""
    seconds: list[list[float]] = [[] for _ in contenders]
    for _ in range(turns):
        for own, contender in zip(seconds, contenders, strict=True):
            contender()  # fills the caches that the other emptied
            started = time.perf_counter()
            contender()
            own.append(time.perf_counter() - started)
    return seconds


def ratio(above: Sequence[float], below: Sequence[float]) -> str:
    """Format the median of the turns' ratios, with their quartiles."""
    ratios = [a / b for a, b in zip(above, below, strict=True)]
    low, median, high = statistics.quantiles(ratios, n=4, method="inclusive")
    return f"{median:.2f} ({low:.2f} to {high:.2f})"


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    if rows:
        print("\n| " + " | ".join(headings) + " |\n|" + " --- |" * len(headings), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def peak_memory_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
