"""Burn plans and their pictures, with each best burn flown again by scipy."""

import time
from datetime import UTC, datetime
from statistics import median

import numpy as np

import safemargin
from benchmarks.rig import burns, cdms, reference
from safemargin.assessment import Policy
from safemargin.cdm import read_bytes
from safemargin.planning import BurnSettings, Planner, scenarios_of
from safemargin.tracking.board.trade_space import trade_space_svg


def timed(data, tries):
    """Seconds from bytes to the default plan, and from that to its picture."""
    policy, settings, now = Policy(), BurnSettings(), datetime.now(UTC)
    started = time.perf_counter()
    outcomes = [reading.outcome for reading in read_bytes(data, "plans")]
    (scenario,) = scenarios_of(outcomes, None, policy, settings, now)
    planner = Planner(scenario, policy, settings, now)
    plan, planned = planner.plan(), time.perf_counter()
    picture = trade_space_svg(plan, planner.trade_space(plan))
    seconds = planned - started, time.perf_counter() - planned

    best = plan.best
    trials = np.vstack([best.delta_v_rtn_m_s, burns.smaller_burns(best, tries)])
    own, *smaller = burns.clears(burns.read(data), plan.object, best.burn_time, trials)
    assert own
    assert not any(smaller)
    assert 'data-level="clear"' in picture
    return seconds


def plan_rows():
    concerns = [
        (message, found.curved.method)
        for message in reference.messages("cara")
        for found in safemargin.assess(message)
        if found.level == "concern"
    ]
    fast = [message for message, method in concerns if method == "plane"]
    safemargin.plan(fast[0])  # loads the kernels
    plans, pictures = zip(*(timed(message, tries=100) for message in fast), strict=True)
    for name, seconds, target in (("default plan", plans, 0.2), ("picture", pictures, 2)):
        yield (
            f"one CDM's {name}, on NASA's {len(fast)} fast concerns (target: under {target} s)",
            f"median {median(seconds):.3f} s, slowest {max(seconds):.3f} s",
        )
    three = cdms.kvn(
        burns.passing(),
        burns.passing(5_900, above_m=-90, other="3003"),
        burns.passing(80_000, above_m=60, angle_deg=150, other="4004"),
    )
    slow = [message for message, method in concerns if method == "scan"]
    for name, data in (("three passes over a day", three.encode()), ("a slow pass", slow[0])):
        yield (
            f"a plan for {name}, and its picture",
            "{:.1f} s and {:.1f} s".format(*timed(data, 30)),
        )
