"""Draws the encounter picture, for the board and `plot`, and the chart of a history."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import cycle, groupby
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from safemargin.assessment.model import Assessment, EncounterPlane
from safemargin.assessment.provenance.identity import Source
from safemargin.assessment.wording import curve_matters, leading
from safemargin.text import metres
from safemargin.tracking.board import curve_panel, svg
from safemargin.tracking.board.svg import FAINT, INK, Panel, add, padded, round_ticks, write
from safemargin.tracking.evidence.identity import describe_source, source_of
from safemargin.tracking.evidence.update import Update

Floats = NDArray[np.float64]

_OBJECT_STYLES: tuple[dict[str, Any], ...] = (
    {"stroke": "#0b63b6", "fill": "#0b63b6", "fill_opacity": "0.14", "stroke_width": 1.5},
    {
        "stroke": "#b35900",
        "fill": "#b35900",
        "fill_opacity": "0.14",
        "stroke_width": 1.5,
        "stroke_dasharray": "6 3",
    },
)
_HARD_BODY: dict[str, Any] = {
    "stroke": "#b3261e",
    "fill": "none",
    "stroke_width": 1.5,
    "stroke_dasharray": "2 2",
}
_MARGIN: dict[str, Any] = {"stroke": INK, "stroke_width": 2.5}
_THRESHOLD = _HARD_BODY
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


class _Scene(NamedTuple):
    """The shapes to draw, in metres from object 1's closest point, with the margin upright."""

    centers: Floats
    outlines: list[Floats]
    closest2: Floats


def _scene(plane: EncounterPlane, sigma: float) -> _Scene:
    """Outline both ellipses at this sigma, and turn the plane so that the margin is upright."""
    covs = [
        np.array([[xx, xy], [xy, yy]])
        for xx, xy, yy in (plane.covariance1_m2, plane.covariance2_m2)
    ]
    closest = np.array([plane.closest1_m, plane.closest2_m])
    up = closest[1] - closest[0]
    if np.linalg.norm(up) < 1e-2:  # They overlap, so lay the long axes flat instead.
        up = np.linalg.eigh(covs[0] + covs[1])[1][:, 0]
        up = up if up[0] >= 0 else -up
    turn = np.array([[up[1], -up[0]], up]) / np.linalg.norm(up)
    centers, outlines = np.array([[0, 0], [plane.miss_m, 0]]), []
    near = np.geomspace(1e-7, 0.1, 60)  # A thin ellipse needs many points in the close-up.
    for center, cov, point in zip(centers, covs, closest, strict=True):
        variances, axes = np.linalg.eigh(cov)
        root = sigma * axes * np.sqrt(np.maximum(variances, 0))
        u = np.linalg.pinv(root) @ (point - center)
        beside = math.asin(min(max(u[1], -1), 1))  # This is abreast of the point, on a long side.
        spots = np.array([[math.atan2(u[1], u[0])], [beside], [math.pi - beside]])
        angles = np.append(np.linspace(0, 2 * math.pi, 120), spots + np.append(near, -near))
        angles = np.sort(angles % (2 * math.pi))
        outline = center + np.column_stack([np.cos(angles), np.sin(angles)]) @ root.T
        outlines.append((outline - closest[0]) @ turn.T)
    return _Scene((centers - closest[0]) @ turn.T, outlines, turn @ (closest[1] - closest[0]))


def _length_axis(span: svg.Range, name: str) -> tuple[svg.Ticks, str]:
    """Return the ticks and the label of an axis, in metres or kilometres as suits its span."""
    per_unit, unit = (1000, "km") if span[1] - span[0] > 5000 else (1, "m")
    return round_ticks(span, lambda length_m: f"{length_m / per_unit:g}"), f"{name} ({unit})"


def _draw(panel: Panel, scene: _Scene, radius_m: float) -> None:
    """Draw the axes, the ellipses, the hard body and the margin in one panel."""
    (x_ticks, x_label), (y_ticks, y_label) = (
        _length_axis(panel.x, "across the margin"),
        _length_axis(panel.y, "along the margin"),
    )
    panel.axes(x_ticks, y_ticks, x_label, y_label)
    for outline, center, style in zip(scene.outlines, scene.centers, _OBJECT_STYLES, strict=True):
        panel.path(outline, "polygon", **style)
        panel.dot(*center, fill=style["stroke"])
    angles = np.linspace(0, 2 * math.pi, 60)
    panel.path(
        radius_m * np.column_stack([np.cos(angles), np.sin(angles)]), "polygon", **_HARD_BODY
    )
    panel.path([(0, 0), scene.closest2], **_MARGIN)
    panel.dot(0, 0, r=2, fill=INK)


def _legend(root: Element, top: int, entries: Sequence[tuple[dict[str, Any], str]]) -> None:
    for row, (style, label) in enumerate(entries):
        y = top + 17 * row
        add(root, "line", x1=14, x2=44, y1=y - 4, y2=y - 4, **style)
        write(root, 52, y, label, most=62)


def encounter_svg(assessment: Assessment | None, caption: str | None = None) -> str:
    """Draw both ellipses at the decision sigma, once whole and stretched, and once in close-up."""
    if assessment is None or not has_picture(assessment):
        root = svg.document(70)
        write(root, 14, 28, "No encounter picture", font_weight="bold", font_size=14)
        needs = "It needs two usable public covariances and a relative velocity."
        write(root, 14, 50, needs, fill=FAINT)
        return svg.to_text(root)

    plane, curved = assessment.encounter_plane, curve_matters(assessment) and assessment.curved
    lead = curve_panel.HEIGHT if curved else 0
    root = svg.document(lead + (690 if plane else 60))
    title = f"Encounter at {assessment.decision_sigma:g}σ: {assessment.level}"
    write(root, 14, 22, title, font_weight="bold", font_size=14)
    write(root, 14, 40, caption or f"TCA {assessment.tca:%Y-%m-%d %H:%M:%S} UTC", fill=FAINT)
    if curved:
        curve_panel.draw_curve_panel(root, 64, assessment, curved)
    if plane:
        _draw_plane(add(root, "g", transform=f"translate(0 {lead})"), assessment, plane)
    return svg.to_text(root)


def has_picture(assessment: Assessment) -> bool:
    """Return True if the assessment has an encounter plane or curved numbers to draw."""
    return bool(assessment.encounter_plane or assessment.curved)


def _draw_plane(root: Element, assessment: Assessment, plane: EncounterPlane) -> None:
    """Draw the legend, a stretched panel with both whole ellipses, and a close-up to scale."""
    sigma, radius_m = assessment.decision_sigma, assessment.hard_body_radius_m
    scene, margins = _scene(plane, sigma), assessment.deciding_margins
    apart_m = float(np.linalg.norm(scene.closest2))
    margin_m = margins.encounter_m if margins.sigma == sigma else apart_m
    kind = "flat margin" if curve_matters(assessment) else "margin"
    _legend(
        root,
        62,
        [
            *zip(_OBJECT_STYLES, map(str, assessment.objects), strict=True),
            (
                _MARGIN,
                f"{kind} {metres(margin_m)} m" if margin_m else f"no {kind}: the ellipses meet",
            ),
            (_HARD_BODY, f"hard body, radius {radius_m:g} m, around the closest point"),
        ],
    )

    points = np.vstack([*scene.outlines, [[-radius_m, -radius_m], [radius_m, radius_m]]])
    x, y = padded(points[:, 0], 1), padded(points[:, 1], 1)
    stretch = (x[1] - x[0]) / Panel.INNER_WIDTH / ((y[1] - y[0]) / 240)
    stretched = (
        f"vertical scale ×{stretch:,.{0 if stretch >= 10 else 1}f}"
        if stretch >= 1
        else f"horizontal scale ×{1 / stretch:,.1f}"
    )
    write(root, Panel.LEFT, 142, f"Encounter plane, {stretched}", font_weight="bold")
    _draw(Panel(root, 150, 240, x, y), scene, radius_m)

    y = padded([-radius_m, max(apart_m, radius_m)], 1, share=0.25)
    half_width = (y[1] - y[0]) * Panel.INNER_WIDTH / 190 / 2
    write(root, Panel.LEFT, 450, "Close-up, to scale", font_weight="bold")
    _draw(Panel(root, 458, 190, (-half_width, half_width), y), scene, radius_m)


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
    legend.append((_THRESHOLD, "threshold of a concern"))
    if burn_times:
        legend.append((_BURN, "burn"))
    top = 80 + 17 * len(legend)
    root = svg.document(top + 3 * _CHART_PITCH)
    write(root, 14, 22, "Over the updates", font_weight="bold", font_size=14)
    write(root, 14, 40, "The worse of flat and curved. ● public CDM, ○ private session", fill=FAINT)
    _legend(root, 62, legend)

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
        panel.path([(x, chart.threshold) for x in hours], **_THRESHOLD)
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
    """One quantity that is charted over a conjunction's updates."""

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
