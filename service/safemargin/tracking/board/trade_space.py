"""Draws burn time against along-track Δv, coloured by level, for the board and `plan -o`."""

from collections.abc import Callable
from datetime import datetime
from itertools import groupby
from textwrap import wrap
from typing import Any
from xml.etree.ElementTree import Element

from safemargin.assessment.model import LEVELS
from safemargin.planning import Plan
from safemargin.planning.formatting import mm_s, utc
from safemargin.planning.trade_space import TradeSpace
from safemargin.tracking.board import svg
from safemargin.tracking.board.svg import FAINT, INK, Panel, add, round_ticks, write

# From dark to light, so that the levels differ without their hues too.
_FILLS = {"concern": "#cf5148", "unknown": "#b49ae0", "watch": "#f7c95c", "clear": "#e3f4e7"}
_NOT_OFFERED = "#c9ced6"
_BEST: dict[str, Any] = {"r": 6, "fill": INK, "stroke": "white", "stroke_width": 2}
_OTHER: dict[str, Any] = {"r": 4, "fill": "white", "stroke": INK, "stroke_width": 1.5}
_TOP, _HEIGHT, _LINE = 88, 280, 16


def trade_space_svg(plan: Plan, space: TradeSpace | None) -> str:
    """Return the picture as SVG. Without a trade space, it shows only the plan's summary."""
    words = _caption(plan, space) if space else [plan.summary]
    lines = [line for sentence in words for line in wrap(sentence, 70)]
    text_top = _TOP + _HEIGHT + 56 if space else 44
    root = svg.document(text_top + _LINE * len(lines))
    write(root, 14, 22, f"Burns of {plan.object_name}", most=52, font_weight="bold", font_size=14)
    for row, line in enumerate(lines):
        write(root, 14, text_top + _LINE * row, line, fill=FAINT)
    if space:
        _draw(root, plan, space)
    return svg.to_text(root)


def _caption(plan: Plan, space: TradeSpace) -> list[str]:
    if plan.best is None:
        return [plan.summary]
    error = f"taken as {100 * space.burn_error:g}%" if space.burn_error else "left out"
    return [
        "A mark shows only the along-track part of its burn.",
        f"This is advice. The burn's own error is {error}. Have the new orbit screened again.",
    ]


def _draw(root: Element, plan: Plan, space: TradeSpace) -> None:
    is_long = (space.tca - space.times[0]).total_seconds() > 7200
    time_unit, unit_s = ("hours", 3600) if is_long else ("minutes", 60)

    def across(time: datetime) -> float:
        return (time - space.tca).total_seconds() / unit_s

    start, reach_m_s = across(space.times[0] - space.column / 2), float(space.along_track_m_s[-1])
    speed_unit, per_m_s = ("m/s", 1) if reach_m_s >= 2 else ("mm/s", 1000)
    panel = Panel(root, _TOP, _HEIGHT, (1.02 * start, 0.0), (-reach_m_s, reach_m_s))
    panel.axes(
        round_ticks(panel.x, lambda before: f"{abs(before):g}"),
        round_ticks(panel.y, lambda speed_m_s: f"{speed_m_s * per_m_s:g}", most=8),
        f"burn time, {time_unit} before TCA ({utc(space.tca)})",
        f"along-track Δv ({speed_unit})",
    )
    left = panel.at(start, 0.0)[0]
    add(panel.area, "rect", x=left, width="100%", height="100%", fill=_NOT_OFFERED)
    _fill(panel, space, across)
    panel.path([(x, 0.0) for x in panel.x], stroke=INK, stroke_dasharray="2 3")
    for option in plan.options:
        style = _BEST if option is plan.best else _OTHER
        panel.dot(across(option.burn_time), option.delta_v_rtn_m_s[1], **style)
    _legend(root, plan, space)


def _fill(panel: Panel, space: TradeSpace, across: Callable[[datetime], float]) -> None:
    """Colour the grid with one path per level, made of a rectangle for each run in a column."""
    outlines: dict[int, list[str]] = {}
    half_row_m_s = (space.along_track_m_s[1] - space.along_track_m_s[0]) / 2
    for time, levels in zip(space.times, space.levels.tolist(), strict=True):
        # A little over half a column each way, so that no seam shows between two.
        left, right = across(time - 0.55 * space.column), across(time + 0.55 * space.column)
        row = 0
        for level, run in groupby(levels):
            x1, y1 = panel.at(left, space.along_track_m_s[row] - half_row_m_s)
            row += len(list(run))
            x2, y2 = panel.at(right, space.along_track_m_s[row - 1] + half_row_m_s)
            outlines.setdefault(level, []).append(f"M{x1:.1f} {y1:.1f}H{x2:.1f}V{y2:.1f}H{x1:.1f}z")
    for level in sorted(outlines, reverse=True):  # the worse goes on top
        name = LEVELS[level]
        add(panel.area, "path", d="".join(outlines[level]), fill=_FILLS[name], data_level=name)


def _legend(root: Element, plan: Plan, space: TradeSpace) -> None:
    worst = "Level after the burn" if len(plan.before) == 1 else "Worst level after it"
    write(root, 14, 46, f"{worst}:", fill=FAINT)
    shown = [level for i, level in enumerate(LEVELS) if level != "unknown" or i in space.levels]
    swatches, x = [(str(level), _FILLS[level]) for level in shown], 146
    if space.tca - space.times[0] > len(space.times) * space.column:
        swatches.append(("too late", _NOT_OFFERED))
    for name, fill in swatches:
        add(root, "rect", x=x, y=36, width=12, height=12, fill=fill, stroke=FAINT)
        write(root, x + 16, 46, name)
        x += 28 + 7 * len(name)
    if best := plan.best:
        add(root, "circle", cx=20, cy=66, **_BEST)
        write(root, 32, 70, f"best: {mm_s(best.delta_v_m_s)} mm/s at {utc(best.burn_time)}")
    if len(plan.options) > 1:
        add(root, "circle", cx=376, cy=66, **_OTHER)
        write(root, 386, 70, "other options")
