"""Draws the counterparts of the paper's Figures 3 to 7, and the price of each stopping rule."""

import matplotlib.pyplot as plt
import numpy as np

plt.rcParams.update(
    {
        "figure.figsize": (7, 3.8),
        "figure.constrained_layout.use": True,
        "axes.grid": True,
        "grid.alpha": 0.3,
        "axes.axisbelow": True,
    }
)


def _save(figure, path):
    figure.savefig(path, dpi=100)
    plt.close(figure)


def miss_less_margin(path, miss_m, rimon_boyd_m, true_m):
    figure, axes = plt.subplots()
    axes.ecdf(
        miss_m - rimon_boyd_m,
        label=f"Rimon-Boyd: above the miss in {np.sum(rimon_boyd_m > miss_m)} cases",
    )
    axes.ecdf(miss_m - true_m, label="true margin", linestyle="--")
    axes.set_xscale("symlog", linthresh=10)
    axes.set(
        title="Figure 3: miss distance less the 3σ margin",
        xlabel="metres",
        ylabel="share of conjunctions",
    )
    axes.legend(loc="upper left")
    _save(figure, path)


def errors(path, title, true_m, errors_m):
    figure, axes = plt.subplots()
    for (label, error_m), marker in zip(errors_m.items(), "ox", strict=False):
        axes.scatter(true_m, error_m, s=10, marker=marker, alpha=0.5, linewidths=0.7, label=label)
    axes.set_xscale("symlog", linthresh=1)
    axes.set_yscale("symlog", linthresh=1e-3)
    axes.set_xlim(left=-0.2)
    axes.set(title=title, xlabel="true 3σ margin (m)", ylabel="result less CVXPY's (m)")
    figure.legend(loc="outside lower center", ncols=2, markerscale=2)
    _save(figure, path)


def risk_of_concerns(path, pc, flagged):
    figure, axes = plt.subplots()
    risk, bins = np.log10(pc), np.arange(-6, -0.4, 0.25)
    axes.hist(risk, bins, color="0.85", label=f"all conjunctions ({len(risk):,})")
    for (label, is_flagged), style in zip(flagged.items(), ("-", "--", ":"), strict=True):
        axes.hist(
            risk[is_flagged],
            bins,
            histtype="step",
            linestyle=style,
            linewidth=2,
            label=f"{label} ({is_flagged.sum():,})",
        )
    axes.set(
        title="Figure 7: conjunctions whose margin is below the hard-body radius",
        xlabel="risk, log₁₀ Pc",
        ylabel="conjunctions",
    )
    axes.legend()
    _save(figure, path)


def stopping_rules(path, sweeps):
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.8))
    titles = "error, 95th percentile (m)", "largest error (m)", "mean time (µs)"
    for (label, points), marker in zip(sweeps.items(), "osD^", strict=True):
        tolerances_m, *columns = zip(*points, strict=True)
        for axes, title, values in zip(panels, titles, columns, strict=True):
            axes.loglog(tolerances_m, values, marker=marker, label=label)
            axes.set(title=title, xlabel="tolerance (m)")
    figure.suptitle("What each stopping rule costs and gives")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    _save(figure, path)
