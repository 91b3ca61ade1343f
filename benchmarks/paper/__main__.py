"""Repeats section 6 of Ferreira, Guimarães and Soares on ESA's conjunctions, for `make paper`."""

import time
from pathlib import Path

import numpy as np

import safemargin
from benchmarks.measuring import column, ellipsoids, hardware, print_table, require_data
from benchmarks.paper import baselines, figures
from safemargin.geometry.problems import SOLUTION
from safemargin.geometry.solvers.frank_wolfe import frank_wolfe
from safemargin.geometry.solvers.newton import GAP_M

FOLDER = Path(__file__).parents[2] / "docs" / "images"
SIGMA = 3.0

require_data()
center1, cov1, center2, cov2 = ellipsoids("esa")
d, true_m = center2 - center1, column("esa", "tca_3_m")
PROBLEMS = d, np.linalg.cholesky(cov1), np.linalg.cholesky(cov2), np.full(len(d), SIGMA)


def timed(method, *arguments):
    """Return the margins and the mean microseconds for one. `method` takes how many to solve."""
    method(2, *arguments)  # compiles and imports
    started = time.perf_counter()
    margins = np.asarray(method(len(d), *arguments))
    return margins, (time.perf_counter() - started) / len(d) * 1e6


def one_by_one(count, baseline):
    return [baseline(d[i], cov1[i], cov2[i], SIGMA) for i in range(count)]


def batched(count, solver, *stop):
    return solver(*(part[:count] for part in PROBLEMS), *stop)


def newton(count):
    return safemargin.margin(center1[:count], cov1[:count], center2[:count], cov2[:count]).lower


def frank_wolfe_until_gap(d, root1, root2, sigma, gap_m):
    solutions = np.empty(len(d), SOLUTION)
    frank_wolfe(d, root1, root2, sigma, solutions, gap_m)
    return solutions["lower"]


RULES = {
    "Frank-Wolfe, stop on a short step": (baselines.by_frank_wolfe_until_short_step, 1e-3),
    "Frank-Wolfe, stop on the gap": (frank_wolfe_until_gap, 1e-2),
    "FISTA, stop on the gap": (baselines.by_fista, 1e-2),
}
results = {
    "CVXPY": timed(one_by_one, baselines.by_cvxpy),
    "Rimon-Boyd": timed(one_by_one, baselines.by_rimon_boyd),
    **{name: timed(batched, *rule) for name, rule in RULES.items()},
    "Newton": timed(newton),
}
errors_m = {name: margins - results["CVXPY"][0] for name, (margins, _) in results.items()}
radius_m = column("esa", "hard_body_radius_m")

print(hardware())
print_table(
    (
        "method",
        "µs each",
        "largest error against CVXPY (m)",
        "against the reference (m)",
        "median error (m)",
        "falsely above the radius",
    ),
    (
        (
            name,
            f"{microseconds:,.{2 if microseconds < 10 else 0}f}",
            *(
                f"{float(f'{e:.3g}'):g}"
                for e in (
                    abs(errors_m[name]).max(),
                    abs(margins - true_m).max(),
                    np.median(abs(margins - true_m)),
                )
            ),
            np.sum((margins >= radius_m) & (true_m < radius_m)),
        )
        for name, (margins, microseconds) in results.items()
    ),
)


def sweep_point(tolerance_m, margins, microseconds):
    return tolerance_m, *np.percentile(abs(margins - true_m), (95, 100)), microseconds


sweeps = {
    name: [sweep_point(t, *timed(batched, solver, t)) for t in (1.0, 1e-1, 1e-2, 1e-3, 1e-4)]
    for name, (solver, _) in RULES.items()
}
sweeps["Newton"] = [sweep_point(GAP_M, *results["Newton"])]

FOLDER.mkdir(parents=True, exist_ok=True)
figures.miss_less_margin(
    FOLDER / "figure-3.png", np.linalg.norm(d, axis=1), results["Rimon-Boyd"][0], true_m
)
for number, method in ((4, "Rimon-Boyd"), (5, "Frank-Wolfe"), (6, "FISTA")):
    own = {name: error for name, error in errors_m.items() if name.startswith(method)}
    figures.errors(
        FOLDER / f"figure-{number}.png", f"Figure {number}: the error of {method}", true_m, own
    )
rules = {
    "1σ at TCA, the paper's": "tca_1_m",
    "3σ at TCA": "tca_3_m",
    "3σ encounter": "encounter_3_m",
}
flagged = {label: column("esa", heading) < radius_m for label, heading in rules.items()}
figures.risk_of_concerns(FOLDER / "figure-7.png", column("esa", "pc"), flagged)
figures.stopping_rules(FOLDER / "stopping-rules.png", sweeps)
is_risky = column("esa", "pc") >= 1e-4
print_table(
    ("margin below the hard-body radius", f"misses, of {is_risky.sum():,} with Pc ≥ 1e-4"),
    ((label, np.sum(is_risky & ~is_flagged)) for label, is_flagged in flagged.items()),
)
