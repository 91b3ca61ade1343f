"""Writes SVG charts with labelled axes. The XML writer escapes all text, so none is markup."""

import math
from collections.abc import Callable, Iterable
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from numpy.typing import ArrayLike

from safemargin.text import printable

WIDTH = 480
INK, FAINT, GRID = "#1b2430", "#566273", "#e1e5ea"
# This line marks what is too close, such as the hard body or a threshold.
LIMIT: dict[str, Any] = {"stroke": "#b3261e", "stroke_width": 1.5, "stroke_dasharray": "2 2"}
Range = tuple[float, float]
Ticks = Iterable[tuple[float, str]]


def add(parent: Element, tag: str, **attributes: Any) -> Element:
    """Append an element. An underscore in an attribute's name becomes a hyphen."""
    spelled = {
        name.replace("_", "-"): f"{v:.1f}" if isinstance(v, float) else str(v)
        for name, v in attributes.items()
    }
    return SubElement(parent, tag, spelled)


def write(parent: Element, x: float, y: float, text: str, most: int = 72, **style: Any) -> None:
    """Append a line of text, cut to `most` characters."""
    text = printable(text)
    add(parent, "text", x=x, y=y, **{"fill": INK} | style).text = (
        text if len(text) <= most else text[: most - 1] + "…"
    )


def legend(root: Element, top: int, entries: Iterable[tuple[dict[str, Any], str]]) -> None:
    """Draw a row for each entry, with a sample of its line's style and its label."""
    for row, (style, label) in enumerate(entries):
        y = top + 17 * row
        add(root, "line", x1=14, x2=44, y1=y - 4, y2=y - 4, **style)
        write(root, 52, y, label, most=62)


def document(height: int) -> Element:
    """Start a picture with a white background, `WIDTH` pixels wide."""
    size = {"viewBox": f"0 0 {WIDTH} {height}", "width": str(WIDTH), "height": str(height)}
    font = {"font-family": "system-ui, sans-serif", "font-size": "12"}
    root = Element("svg", {"xmlns": "http://www.w3.org/2000/svg", **size, **font})
    add(root, "rect", width="100%", height="100%", fill="white")
    return root


def to_text(root: Element) -> str:
    return tostring(root, encoding="unicode")


def round_ticks(span: Range, label: Callable[[float], str] = "{:g}".format, most: int = 6) -> Ticks:
    """Return labelled ticks whose step is 1, 2 or 5 times a power of ten."""
    rough = (span[1] - span[0]) / most
    step = min(
        s for m in (1, 2, 5, 10) if (s := m * 10.0 ** math.floor(math.log10(rough))) >= rough
    )
    return [
        (i * step, label(i * step))
        for i in range(math.ceil(span[0] / step), math.floor(span[1] / step) + 1)
    ]


def padded(values: ArrayLike, least: float, share: float = 0.08) -> Range:
    """Return a range around the values that has a margin, and is at least `least` wide."""
    low, high = float(np.min(values)), float(np.max(values))
    pad = max(share * (high - low), (least - (high - low)) / 2, 1e-9 * abs(high))
    return low - pad, high + pad


class Panel:
    """A plotting area. What is drawn in `area` is clipped to it."""

    LEFT, INNER_WIDTH = 62, WIDTH - 62 - 14

    def __init__(self, root: Element, top: int, height: int, x: Range, y: Range) -> None:
        self._root, self._top, self._height, self.x, self.y = root, top, height, x, y
        box = {"x": self.LEFT, "y": top, "width": self.INNER_WIDTH, "height": height}
        self.area = add(root, "svg", **box)
        add(root, "rect", **box, fill="none", stroke=FAINT)

    def at(self, x: float, y: float) -> tuple[float, float]:
        """Convert a point to pixels within `area`, limited to what every renderer can draw."""
        across = (x - self.x[0]) / (self.x[1] - self.x[0]) * self.INNER_WIDTH
        down = (self.y[1] - y) / (self.y[1] - self.y[0]) * self._height
        return float(min(max(across, -3e4), 3e4)), float(min(max(down, -3e4), 3e4))

    def axes(self, x_ticks: Ticks, y_ticks: Ticks, x_label: str = "", y_label: str = "") -> None:
        """Draw the grid, and label the ticks and both axes."""
        root, bottom = self._root, self._top + self._height
        for value, label in x_ticks:
            across = self.at(value, 0)[0]
            add(self.area, "line", x1=across, x2=across, y1=0, y2=self._height, stroke=GRID)
            write(root, self.LEFT + across, bottom + 15, label, fill=FAINT, text_anchor="middle")
        for value, label in y_ticks:
            down = self.at(0, value)[1]
            add(self.area, "line", x1=0, x2=self.INNER_WIDTH, y1=down, y2=down, stroke=GRID)
            write(root, self.LEFT - 5, self._top + down + 4, label, fill=FAINT, text_anchor="end")
        write(root, self.LEFT + self.INNER_WIDTH / 2, bottom + 31, x_label, text_anchor="middle")
        turn = f"translate(14 {self._top + self._height / 2}) rotate(-90)"
        write(root, 0, 0, y_label, text_anchor="middle", transform=turn)

    def path(self, points: Any, tag: str = "polyline", **style: Any) -> None:
        """Draw a line through points that are in the units of the axes."""
        pixels = " ".join("{:.1f},{:.1f}".format(*self.at(x, y)) for x, y in points)
        add(self.area, tag, points=pixels, **{"fill": "none"} | style)

    def dot(self, x: float, y: float, **style: Any) -> None:
        across, down = self.at(x, y)
        add(self.area, "circle", cx=across, cy=down, **{"r": 3} | style)
