"""What the curved results add to an assessment."""

from functools import partial
from statistics import median

import safemargin
from benchmarks.measuring import in_turns
from benchmarks.rig import reference
from safemargin.assessment import Policy
from safemargin.assessment.curves import curved_results
from safemargin.cdm import read_bytes
from safemargin.cdm.message import rows_of


def slow_passes():
    """NASA's and Alfano's passes that take the scan, each with its Monte Carlo Pc."""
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

    each_ms = []
    for message, true_pc in slow_passes():
        follow = following([message])
        assert abs(follow()[0].pc / true_pc - 1) <= 0.05
        each_ms.append(median(in_turns(follow)[0]) * 1e3)
    yield (
        f"The curve of each of {len(each_ms)} slow passes (target ≤ 20 ms)",
        f"median {median(each_ms):.1f} ms, slowest {max(each_ms):.1f} ms",
    )
