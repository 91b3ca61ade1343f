"""Draws the flat and the curved numbers on common scales, for a pass on which they differ."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from safemargin.assessment.model import Assessment, Curved
from safemargin.text import metres, probability
from safemargin.tracking.board.svg import FAINT, GRID, INK, WIDTH, add, write

HEIGHT = 205
CURVED = "#7a1fa2"

_LEFT, _RIGHT = 120, WIDTH - 40
_LEAST_LOG_PC = -30


class _Scale(NamedTuple):
    """One row of the panel, which compares the two values of one quantity."""

    name: str
    flat: float | None
    curved: float | None
    limit: float | None  # A value to the left of this is a concern.
    words: Callable[[float], str]
    place: Callable[[float], float] = float  # The safer a value, the further right it lies.


def draw_curve_panel(root: Element, top: int, assessment: Assessment, curved: Curved) -> None:
    """Draw a scale each for the margin, the critical sigma and Pc, from `top` down."""
    sigma, when = assessment.decision_sigma, "after" if curved.offset_s > 0 else "before"
    write(root, 14, top, "Along the curved orbits, the numbers differ", font_weight="bold")
    offset = f"{abs(curved.offset_s):,.{0 if abs(curved.offset_s) >= 10 else 1}f} s {when} TCA"
    write(root, 14, top + 17, f"A collision is likeliest {offset}. Red is too close.", fill=FAINT)
    margins = assessment.deciding_margins
    flat_m = margins.encounter_m if margins.sigma == sigma else None
    scales = (
        _Scale(
            f"{sigma:g}σ margin",
            flat_m,
            curved.margin_m,
            assessment.hard_body_radius_m,
            lambda length_m: f"{metres(length_m)} m",
        ),
        _Scale(
            "critical σ", assessment.critical_sigma, curved.critical_sigma, sigma, "{:.2f}".format
        ),
        _Scale("Pc", assessment.pc, curved.pc, None, probability, _decades_below_one),
    )
    for row, scale in enumerate(scales):
        _draw_scale(root, top + 52 + 48 * row, scale)


def _decades_below_one(pc: float) -> float:
    return -max(math.log10(pc) if pc else -math.inf, _LEAST_LOG_PC)


def _draw_scale(root: Element, y: int, scale: _Scale) -> None:
    """Draw one row: its line, the part that is too close, and a mark for each of the two values."""
    values = [value for value in (scale.flat, scale.curved, scale.limit) if value is not None]
    most = max(*map(scale.place, values), 1.0)

    def x_of(value: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * scale.place(value) / most

    def label(value: float, kind: str, down: int, colour: str) -> None:
        x = x_of(value)
        anchor = "start" if x < _LEFT + 50 else "end" if x > _RIGHT - 50 else "middle"
        write(root, x, y + down, f"{kind} {scale.words(value)}", fill=colour, text_anchor=anchor)

    line: dict[str, Any] = {"x1": _LEFT, "y1": y, "y2": y, "stroke_width": 4}
    write(root, 14, y + 4, scale.name)
    add(root, "line", x2=_RIGHT, stroke=GRID, **line)
    if scale.limit is not None:
        add(root, "line", x2=x_of(scale.limit), stroke="#e9a8a3", **line)
    if scale.flat is not None:
        add(root, "circle", cx=x_of(scale.flat), cy=y, r=5, fill="white", stroke=INK)
        label(scale.flat, "flat", 18, FAINT)
    if scale.curved is not None:
        add(root, "circle", cx=x_of(scale.curved), cy=y, r=4, fill=CURVED)
        label(scale.curved, "curved", -9, CURVED)
