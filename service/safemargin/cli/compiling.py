"""Shortens a first run by compiling the curved-orbit kernels in a second process.

Those kernels are needed last, and take a third of the time. The two processes share only numba's
cache: if the kernels are not there in time, the command compiles them itself.
"""

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from functools import partial

import numpy as np

from safemargin import compiled
from safemargin.cdm.message import ROW, Rows
from safemargin.orbits.curved import follow_curves


def compile_in_parallel(*, for_slow_passes: bool = False) -> None:
    """Arrange to start the second process if anything needs compiling and a core is spare."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    if cores > 1:
        compiled.before_first_compile.append(partial(_start, for_slow_passes))


def _start(for_slow_passes: bool) -> None:
    command = [sys.executable, "-P", "-m", __name__, *["slow"] * for_slow_passes]
    nothing = subprocess.DEVNULL
    with suppress(OSError):
        child = subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing)
        atexit.register(child.wait)
        atexit.register(child.kill)


def sample_rows() -> Rows:
    """Return a fast pass and a slow one, which between them use all the curved-orbit kernels."""
    rows = np.zeros(2, ROW)
    rows["hard_body_radius_m"] = 10
    for n, body in enumerate((rows["first"], rows["second"])):
        body["position_m"] = 7e6 + 30 * n, 0, 0
        body["inertial_velocity_m_s"] = (0, 1e3 * n, 7.5e3), (0, 0.01 * n, 7.5e3)
        terms = np.diag([100] * 3 + [1e-4] * 3)[np.tril_indices(6)]
        body["covariance_rtn_m2"], body["velocity_covariance_rtn"] = terms[:6], terms[6:]
    return rows


if __name__ == "__main__":
    follow_curves(sample_rows()[: 2 if "slow" in sys.argv else 1], 3, 6)
