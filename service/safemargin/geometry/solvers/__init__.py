"""Chooses a solver of the margin by name, for a caller that knows both ellipsoids."""

from typing import Literal

import numpy as np

from safemargin.geometry.algebra import Records
from safemargin.geometry.problems import SOLUTION, Problems
from safemargin.geometry.solvers.bisection import bisect_open
from safemargin.geometry.solvers.frank_wolfe import frank_wolfe
from safemargin.geometry.solvers.newton import GAP_M, newton

Solver = Literal["newton", "frank-wolfe"]


def solve(problems: Problems, solver: Solver = "newton", out: Records | None = None) -> Records:
    """Solve each problem, and return an array of `problems.SOLUTION`, which is `out` if given."""
    solutions = np.empty(len(problems.d), SOLUTION) if out is None else out
    if solver == "newton":
        if newton(*problems, solutions):  # the fallback is compiled only if a problem needs it
            bisect_open(problems, GAP_M, solutions)
    elif solver == "frank-wolfe":
        frank_wolfe(*problems, solutions)
    else:
        raise ValueError(f"solver is {solver!r}; expected 'newton' or 'frank-wolfe'")
    return solutions


def warm_up_fallback() -> None:
    """Compile or load the kernel that only a hard problem needs."""
    none = Problems(np.empty((0, 3)), np.empty((0, 3, 3)), np.empty((0, 3, 3)), np.empty(0))
    bisect_open(none, GAP_M, np.empty(0, SOLUTION))
