"""Draws the encounter picture, for the board and for `plot`."""

import math
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from safemargin.assessment.model import Assessment, EncounterPlane
from safemargin.assessment.wording import curve_matters
from safemargin.text import metres
from safemargin.tracking.board import curve_panel, svg
from safemargin.tracking.board.svg import FAINT, INK, Panel, add, padded, round_ticks, write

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
_MARGIN: dict[str, Any] = {"stroke": INK, "stroke_width": 2.5}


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
    panel.path(radius_m * np.column_stack([np.cos(angles), np.sin(angles)]), "polygon", **svg.LIMIT)
    panel.path([(0, 0), scene.closest2], **_MARGIN)
    panel.dot(0, 0, r=2, fill=INK)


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
    svg.legend(
        root,
        62,
        [
            *zip(_OBJECT_STYLES, map(str, assessment.objects), strict=True),
            (
                _MARGIN,
                f"{kind} {metres(margin_m)} m" if margin_m else f"no {kind}: the ellipses meet",
            ),
            (svg.LIMIT, f"hard body, radius {radius_m:g} m, around the closest point"),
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
