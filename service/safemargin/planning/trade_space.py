"""Maps the level that each along-track burn at each time would leave, for the picture."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from safemargin.assessment.model import LEVELS
from safemargin.geometry.algebra import Floats
from safemargin.planning.checker import BurnChecker
from safemargin.planning.flight import Flight
from safemargin.planning.model import BurnSettings, Plan
from safemargin.planning.passes import HORIZON, Pass
from safemargin.planning.schedule import Schedule, spread
from safemargin.planning.search import Indices

_COLUMNS, _ROWS = 120, 32
_STRIDE = 8  # Each row splits into this many, which are flown only where the level changes.
_SLOW_COST = 150  # A slow pass is counted as this many fast ones.
_COARSEST_COST = 156.25  # From this many fast passes on, the grid has a fifth of its size.
_PROBES = 7  # The cost is estimated from this many times, and as many burns at each.
_QUIET_REACH_M_S = 0.1  # the range of Δv when the plan has no burn


class TradeSpace(NamedTuple):
    """A grid of burn times and along-track Δv, with the worst level of any pass in each cell."""

    tca: datetime  # of the pass that the times lead up to
    times: list[datetime]  # the middle of each column
    column: timedelta
    along_track_m_s: Floats  # the middle of each row
    levels: Indices  # (columns, rows) into LEVELS: the worst of all the passes
    burn_error: float


def map_trade_space(
    passes: Sequence[Pass],
    plan: Plan,
    checker: BurnChecker,
    settings: BurnSettings,
    schedule: Schedule,
) -> TradeSpace | None:
    """Fly a grid of burns around the plan, which is coarser when the passes cost more to fly."""
    if not passes or (len(passes) < len(plan.before) and not settings.best_effort):
        return None  # The picture would show as clear a pass that was not flown.
    start, end = schedule.window(passes)
    if plan.options:
        start = min(start, plan.options[0].burn_time)
        end = max(end, schedule.pass_after(plan.options[-1].burn_time, passes).tca)
    passes = [one for one in passes if one.tca - end <= 2 * HORIZON]
    reach_m_s = _reach_m_s(plan, settings)
    cost, probed = float(len(passes)), spread(start, end, _PROBES)
    for one in passes:
        if cost < _COARSEST_COST:
            cost += _extra_cost(one, checker, probed, reach_m_s)
    share = min(2.5 / math.sqrt(min(cost, _COARSEST_COST)), 1.0)
    columns, rows = round(share * _COLUMNS), 2 * math.ceil(share * _ROWS / 2)
    column = (end - start) / columns
    times = spread(start + column / 2, end + column / 2, columns)
    times = [time for time in times if not schedule.objection(time, passes)]
    if not times:
        return None

    flights = [Flight(one, times, settings.burn_error) for one in passes]
    along_m_s = reach_m_s * np.linspace(-1.0, 1.0, rows * _STRIDE + 1)
    levels = np.empty((len(times), len(along_m_s)), np.intp)
    wanted = np.zeros(levels.shape, bool)
    wanted[:, ::_STRIDE], stride = True, _STRIDE
    while True:
        at_time, at_row = np.nonzero(wanted)
        levels[wanted] = _worst(checker, flights, at_time, along_m_s[at_row])
        if stride == 1:
            return TradeSpace(end, times, column, along_m_s, levels, settings.burn_error)
        below, above = levels[:, :-1:stride], levels[:, stride::stride]
        between = np.s_[:, stride // 2 :: stride]
        wanted[:] = False
        levels[between], wanted[between], stride = below, below != above, stride // 2


def _extra_cost(one: Pass, checker: BurnChecker, times: list[datetime], reach_m_s: float) -> float:
    """Estimate how much more a trial costs for this pass than for a fast one, which costs 1.

    A burn can turn a fast pass into one that needs the slow scan, so a few burns are tried.
    """
    if one.is_slow:
        return _SLOW_COST - 1
    if not (times := [time for time in times if time < one.tca]):
        return 0.0
    at_time, step = np.indices((len(times), _PROBES)).reshape(2, -1)
    burns = np.outer(reach_m_s * np.linspace(-1.0, 1.0, _PROBES)[step], (0.0, 1.0, 0.0))
    curves = [report.curved for report in checker.reports(Flight(one, times, 0.0), at_time, burns)]
    scans = sum(curved is not None and curved.method == "scan" for curved in curves)
    return _SLOW_COST * scans / len(curves)


def _reach_m_s(plan: Plan, settings: BurnSettings) -> float:
    """Return a range of Δv that shows the best burn well, and any that is not far larger."""
    if plan.best is None:
        return settings.max_delta_v if plan.outcome == "over_cap" else _QUIET_REACH_M_S
    least_m_s = plan.best.delta_v_m_s
    others_m_s = (1.3 * abs(option.delta_v_rtn_m_s[1]) for option in plan.options)
    return max(3.0 * least_m_s, *(min(size, 8.0 * least_m_s) for size in others_m_s))


def _worst(
    checker: BurnChecker, flights: Sequence[Flight], times: Indices, along_m_s: Floats
) -> Indices:
    """Return the worst level of all the passes after each burn, as an index into LEVELS."""
    burns = np.outer(along_m_s, (0.0, 1.0, 0.0))
    worst = np.full(len(times), LEVELS.index("clear"))
    for flight in flights:
        is_open = worst > LEVELS.index("concern")
        reports = checker.reports(flight, times[is_open], burns[is_open])
        worst[is_open] = np.minimum(worst[is_open], [LEVELS.index(one.level) for one in reports])
    return worst
