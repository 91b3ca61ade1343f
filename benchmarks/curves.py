"""Times the results along the curved orbits, for fast passes and for slow ones."""

from functools import partial
from statistics import mean, median

import safemargin
from benchmarks.measuring import in_turns, ratio
from benchmarks.rig import reference
from safemargin.assessment import Policy
from safemargin.assessment.curves import curved_results
from safemargin.cdm import read_bytes
from safemargin.cdm.message import rows_of


def slow_passes():
    """Return NASA's and Alfano's passes that take the scan, each with its Monte Carlo Pc."""
    return [
        (message, float(row.get("nasa_pc_monte_carlo") or row["monte_carlo_pc"]))
        for name in ("cara", "slow")
        for message, row in zip(reference.messages(name), reference.expected(name), strict=True)
        if safemargin.assess(message)[0].curved.method == "scan"
    ]


def following(messages):
    rows = rows_of([next(read_bytes(message, "curves")).outcome for message in messages])
    return partial(curved_results, rows, Policy())


def curve_rows():
    messages, rows = reference.fast_passes()
    follow = following(messages)
    for curved, row in zip(follow(), rows, strict=True):
        assert abs(curved.pc / float(row["curved_pc"]) - 1) <= 0.01
    each_us = median(in_turns(follow)[0]) / len(rows) * 1e6
    yield "The curve of a fast pass, in a batch of 50 (target ≤ 15 µs)", f"{each_us:.1f} µs"

    yield from slow_pass_rows()


def slow_pass_rows():
    """Compare `safemargin.assess` of each slow pass with that of the mean fast one."""
    (fast, rows), slow = reference.fast_passes(), slow_passes()
    for message, row in zip(fast, rows, strict=True):
        reference.assert_matches_with_curve(safemargin.assess(message)[0].model_dump(), row)
    for message, true_pc in slow:
        assert abs(safemargin.assess(message)[0].curved.pc / true_pc - 1) <= 0.05
    all_fast_s, *slow_s = in_turns(
        lambda: [safemargin.assess(message) for message in fast],
        *(partial(safemargin.assess, message) for message, _ in slow),
    )
    fast_s = [seconds / len(fast) for seconds in all_fast_s]
    mean_s = [mean(turn) for turn in zip(*slow_s, strict=True)]
    for name, seconds in (("The mean", mean_s), ("The slowest", max(slow_s, key=median))):
        yield (
            f"{name} of {len(slow)} slow passes beside a fast one, through `assess` (target ≤ 20)",
            f"{median(seconds) * 1e3:.2f} ms beside {median(fast_s) * 1e6:.0f} µs: "
            + ratio(seconds, fast_s),
        )
