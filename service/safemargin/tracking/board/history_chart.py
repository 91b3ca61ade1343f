"""Charts how a conjunction's numbers have changed over its updates."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import cycle, groupby
from typing import Any, NamedTuple

from safemargin.assessment.model import Assessment
from safemargin.assessment.provenance.identity import Source
from safemargin.assessment.wording import leading
from safemargin.tracking.board import svg
from safemargin.tracking.board.svg import FAINT, INK, Panel, padded, round_ticks, write
from safemargin.tracking.evidence.identity import describe_source, source_of
from safemargin.tracking.evidence.update import Update

_BURN: dict[str, Any] = {"stroke": "#f5a623", "stroke_width": 3}
# The dashes tell the sources apart in print, and for a reader who is colour-blind.
_SOURCE_STYLES: tuple[dict[str, Any], ...] = tuple(
    {"stroke": colour, "stroke_width": 1.5, "stroke_dasharray": dashes}
    for colour, dashes in (
        (INK, "none"),
        ("#0b63b6", "7 3"),
        ("#0a7d55", "10 3 2 3"),
        ("#b35900", "4 4"),
        ("#7a1fa2", "14 4"),
    )
)
_PC_FLOOR = 1e-12
_CHART_PITCH = 200  # Each chart of a history starts this many pixels below the one before.


def history_svg(
    history: Sequence[Update], pc_concern: float = 1e-4, burn_times: Sequence[datetime] = ()
) -> str:
    """Chart Pc, the margin and the critical sigma against each CDM's date, with a line per source.

    Sources differ by orders of magnitude, so one line through all of them would be a sawtooth.
    """
    updates = [u for u in history if u.is_real and not u.is_withdrawn] or list(history)
    last, by_source = updates[-1].assessment, defaultdict[Source, list[Update]](list)
    for update in updates:
        by_source[source_of(update)].append(update)
    series = list(zip(by_source.values(), cycle(_SOURCE_STYLES)))
    legend = [(style, describe_source(own[-1])) for own, style in series]
    legend.append((svg.LIMIT, "threshold of a concern"))
    if burn_times:
        legend.append((_BURN, "burn"))
    top = 80 + 17 * len(legend)
    root = svg.document(top + 3 * _CHART_PITCH)
    write(root, 14, 22, "Over the updates", font_weight="bold", font_size=14)
    write(root, 14, 40, "The worse of flat and curved. ● public CDM, ○ private session", fill=FAINT)
    svg.legend(root, 62, legend)

    def hours_from_tca(time: datetime) -> float:
        return (time - last.tca).total_seconds() / 3600

    hours = padded([*map(hours_from_tca, [*(u.created for u in updates), *burn_times])], 2)
    charts = _charts(last, pc_concern)
    for row, chart in enumerate(charts):
        values = {u.id: v for u in updates if (v := chart.value_of(u.assessment)) is not None}
        y = padded([chart.threshold, chart.baseline, *values.values()], 1)
        write(root, Panel.LEFT, top + _CHART_PITCH * row - 8, chart.title, font_weight="bold")
        panel = Panel(root, top + _CHART_PITCH * row, 146, hours, y)
        x_label = "CDM created, hours from TCA" if chart is charts[-1] else ""
        panel.axes(round_ticks(hours), round_ticks(y, chart.tick_label, most=5), x_label)
        panel.path([(x, chart.threshold) for x in hours], **svg.LIMIT)
        for time in burn_times:
            panel.path([(hours_from_tca(time), end) for end in y], **_BURN)
        for own, style in series:
            points = [(u, (hours_from_tca(u.created), values[u.id])) for u in own if u.id in values]
            public = [(update, point) for update, point in points if not update.is_private]
            # A line across a burn would suggest a slow change where there was a jump.
            for _, stretch in groupby(public, lambda p: sum(t < p[0].created for t in burn_times)):
                panel.path([point for _, point in stretch], **style)
            for update, point in points:
                fill = "white" if update.is_private else style["stroke"]
                panel.dot(*point, r=4, stroke=style["stroke"], fill=fill)
    return svg.to_text(root)


class _Chart(NamedTuple):
    """Describes one panel of the history picture: the number that it plots, and its threshold."""

    title: str
    value_of: Callable[[Assessment], float | None]
    threshold: float
    baseline: float = 0.0  # The vertical axis always reaches this value.
    tick_label: Callable[[float], str] = "{:g}".format


def _charts(last: Assessment, pc_concern: float) -> list[_Chart]:
    def log_pc(pc: float) -> float:
        return math.log10(max(pc, _PC_FLOOR))

    return [
        _Chart(
            f"Pc, shown down to {_PC_FLOOR:g}. The threshold is {pc_concern:.1e}.",
            lambda a: None if a.largest_pc is None else log_pc(a.largest_pc),
            threshold=log_pc(pc_concern),
            baseline=log_pc(pc_concern) - 3,
            tick_label="1e{:.0f}".format,
        ),
        _Chart(
            f"{last.deciding_margins.sigma:g}σ encounter margin (m)",
            lambda a: leading(a).margin_m,
            last.hard_body_radius_m,
        ),
        _Chart("Critical sigma", lambda a: leading(a).critical_sigma, last.decision_sigma),
    ]
