"""Measures the command line: its start-up, large files, refusals, and the slowest inputs."""

import os
import subprocess
import sys
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path
from statistics import median

from benchmarks.measuring import in_turns, ratio
from benchmarks.rig import reference
from benchmarks.rig.cluster import COMMAND
from safemargin.assessment import Policy, assess_all, assess_batch
from safemargin.cdm import read_bytes, read_paths

# A child inherits its parent's peak memory, so a small process starts the one that is measured.
_METER = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(code, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def measured(*arguments, exit_code=0, env=None):
    """Run a command, and return its seconds and its peak memory in megabytes."""
    started = time.perf_counter()
    command = [sys.executable, "-S", "-c", _METER, *COMMAND, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | (env or {}))
    code, peak_mb = done.stdout.split()
    assert int(code) == exit_code, done.stderr
    return time.perf_counter() - started, float(peak_mb)


def work_s(path):
    started = time.perf_counter()
    for report in assess_all(read_paths([path]), Policy()):
        report.as_json()
    return time.perf_counter() - started


def command_rows():
    with tempfile.TemporaryDirectory() as scratch:
        yield from first_run_rows(Path(scratch))
        yield from file_rows(Path(scratch))
    yield from slowest_rows()


def first_run_rows(folder):
    path = folder / "input"
    path.write_bytes(reference.fast_passes()[0][0])
    for what, *arguments in (
        ("`assess` of one file, first run", "assess", path),
        ("`compile`, which is every kernel", "compile"),
    ):
        seconds, _ = measured(*arguments, env={"NUMBA_CACHE_DIR": str(folder / arguments[0])})
        yield what, f"{seconds:.1f} s"


def file_rows(folder):
    path = folder / "input"
    path.write_bytes(reference.fast_passes()[0][0])
    yield "`--help` (target < 0.3 s)", f"{median(measured('--help')[0] for _ in range(9)):.2f} s"
    start_s = median(measured("assess", path)[0] for _ in range(9))
    work_s(path)  # This loads the kernels in our own process too.
    yield "`assess` of one file (target < 1.5 s)", f"{start_s:.2f} s"

    for messages, count in (
        (reference.fast_passes()[0], 5_500),
        (reference.messages("esa"), 50_000),
    ):
        paths = {count: folder / "small", 10 * count: folder / "large"}
        for size, file in paths.items():
            with file.open("wb") as output:
                output.writelines(m + b"\n" for m in islice(cycle(messages), size))
            seconds, peak_mb = measured("assess", "--json", file)
            what = f"`assess --json`, {size:,} CDMs in {file.stat().st_size / 1e6:.0f} MB"
            yield what, f"{seconds:.1f} s, peak {peak_mb:.0f} MB"
        small, large = zip(
            *([work_s(file) for file in paths.values()] for _ in range(5)), strict=True
        )
        yield "The larger's time over the smaller's, without start-up", ratio(large, small)

    filler = b"x" * 80_000_000
    for name, data in {
        "an 80 MB KVN message": b"CCSDS_CDM_VERS = 1.0\nCOMMENT " + filler,
        "an 80 MB XML message": b"<cdm><COMMENT>" + filler + b"</COMMENT></cdm>",
        "an 80 MB JSON message": b'{"TCA": "' + filler + b'"}',
        "200,000 nested brackets": b"[" * 200_000,
        "200,000 nested tags": b"<cdm>" + b"<a>" * 200_000,
    }.items():
        path.write_bytes(data)
        seconds, peak_mb = measured("assess", path, exit_code=1)
        yield f"Refusing {name}", f"{seconds:.1f} s, peak {peak_mb:.0f} MB"


def slowest_rows():
    cdms = [next(read_bytes(message, "hard")).outcome for message in reference.messages("hard")]
    for solver, copies in (("newton", 20), ("frank-wolfe", 1)):
        policy, each = Policy(solver=solver), []
        for cdm in cdms:
            (seconds,) = in_turns(lambda c=[cdm] * copies, p=policy: assess_batch(c, p), turns=3)
            each.append(min(seconds) / copies * 1e6)
        yield (
            f"One of 300 hard CDMs, {solver}",
            f"median {median(each):,.0f} µs, slowest {max(each):,.0f} µs",
        )
