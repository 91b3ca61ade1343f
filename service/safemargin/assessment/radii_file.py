"""Reads `--radii`: a CSV of designators and each object's own radius in metres."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from safemargin.cdm.message import normal_designator
from safemargin.decoding import decode, normalized

LARGEST_RADIUS_M = 1e6

_DESIGNATOR = re.compile(r"(?i)object.?id|designator|norad|cat|^(?:id|object)$")
_RADIUS = re.compile(r"(?i)^(?!.*(?:sigma|source)).*(?:hbr|radi)")
_NOT_METRES = re.compile(r"(?i)(?<![a-z])(?:[kcm]m|ft|feet|in|diam\w*)(?![a-z ])")
_NUMBER = re.compile(r"\+?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.A)
_NOT_GIVEN = ("", "nan", "null", "none", "n/a")


def read_radii(path: Path) -> dict[str, float]:
    """Return each designator's radius in metres, or raise a ValueError that names the line.

    If an object has two rows, the larger radius counts.
    """
    try:
        text = decode(b"".join(normalized(iter([path.read_bytes()]))))
        radii_m: dict[str, float] = {}
        for designator, radius_m in _entries(text.split("\n")):
            radii_m[designator] = max(radius_m, radii_m.get(designator, 0.0))
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, {error}") from None
    if not radii_m:
        raise ValueError(f"{path} holds no radius; expected rows such as 25544,55")
    return radii_m


def _entries(lines: list[str]) -> Iterator[tuple[str, float]]:
    """Yield the designator and the radius of each row that gives one.

    A header row, if there is one, says which columns hold them. Otherwise they are the first two.
    """
    # A decimal comma cannot outnumber the delimiter, which the header has too.
    delimiter = max(";\t|,", key=lambda mark: sum(mark in line for line in lines[:50]))
    who, radius, width, has_begun = 0, 1, 2, False
    for number, line in enumerate(lines, 1):
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip().strip("'\ufeff") for cell in row]
        if not any(cells) or cells[0].startswith("#"):
            continue
        named = [i for i, cell in enumerate(cells) if _RADIUS.search(cell)]
        if not any(map(_NUMBER.fullmatch, cells)) and (named or not has_begun):  # a header or title
            if len(cells) > 1 and cells[1]:
                radius, width = named[0] if named else 1, len(cells)
                others = [i for i in range(width) if i != radius]
                who = next((i for i in others if _DESIGNATOR.search(cells[i])), others[0])
                if _NOT_METRES.search(cells[radius]):
                    raise ValueError(f"line {number}: {cells[radius]!r} is not a radius in metres")
            continue
        has_begun = True
        if len(cells) <= max(who, radius) or any(cells[width:]) or not cells[who]:
            raise ValueError(f"line {number}: expected {width} cells, with a designator and radius")
        value = cells[radius] if delimiter == "," else cells[radius].replace(",", ".")
        if value.lower() in _NOT_GIVEN:
            continue
        if not _NUMBER.fullmatch(value) or float(value) > LARGEST_RADIUS_M:
            raise ValueError(f"line {number}: {value[:40]!r} is not a radius in metres")
        if float(value):
            yield normal_designator(cells[who]), float(value)
