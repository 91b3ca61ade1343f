"""Applies the units that a table states in rows of their own, above or under its header."""

import re
from collections.abc import Iterator

from msgspec.structs import replace

from safemargin.cdm import groups, keys
from safemargin.cdm.names import Meaning
from safemargin.cdm.units import LIKE_A_UNIT, NO_UNIT, for_group, is_standard, join_units

_AFTER_A_NAME = re.compile(r"\s*+[A-Za-z].*[\[(](.{1,40})[\])]\s*$")
_ONE_WORD = re.compile(r"\s*+\S++(?:, \S++)*+\s*+")
_ODD_AREA = re.compile(r"(?<![a-z])(?:km|cm|mm|ft)(?:\^|\*\*)?[2²](?!\d)", re.I)


class UnitRows:
    """Writes the units of such rows into the meanings of a header's columns."""

    def __init__(self, columns: dict[int, Meaning]) -> None:
        self._columns = columns
        values = {at: known.slot or 0 for at, known in columns.items() if known.role == "value"}
        self._numeric = {at: slot for at, slot in values.items() if slot >= keys.FIRST_NUMBER}
        # Columns that only inform take their units, but have no say in what a row is.
        self._slots = {at: s for at, s in self._numeric.items() if s not in keys.INFORMATIVE}
        self._odd: dict[int, str] = {}  # the rows' units that are not the standard's
        self._in_title = ""

    def in_row(self, cells: list[str], informative: bool = False) -> dict[int, str]:
        """Return the cells of the numeric columns that could state a unit, by column."""
        columns = self._numeric if informative else self._slots
        own = ((at, cells[at]) for at in columns if at < len(cells))
        return {at: _unit_in(cell) or cell for at, cell in own if not NO_UNIT.fullmatch(cell[:100])}

    def add_above(self, cells: list[str]) -> bool:
        """Apply a row above the header, and return True if it has units. It may be a mere title."""
        units = list(map(_unit_in, cells))
        if any(units[at] for at in self._slots if at < len(units)):
            self.add([u or (cell.strip() and "-") for u, cell in zip(units, cells, strict=True)])
            return True
        if odd := _ODD_AREA.search(" ".join(cells)):
            self._in_title = odd[0]
        return bool(odd)

    def add(self, cells: list[str]) -> None:
        """Apply a row of units."""
        for first, unit in self.in_row(cells, informative=True).items():
            if first not in self._slots or is_standard(self._slots[first], unit):
                merged = []
            else:
                self._odd[first], merged = unit, list(self._merged_with(first, cells))
            for at in (first, *merged):
                known = self._columns[at]
                stated = join_units(known.unit, for_group(unit) if merged else unit)
                self._columns[at] = replace(known, unit=stated)

    def _merged_with(self, first: int, cells: list[str]) -> Iterator[int]:
        """Yield the further columns of a merged cell, which are exported as empty cells."""
        section, key = keys.SLOTS[self._slots[first]]
        if key.name not in ("X", "X_DOT", "CR_R", "CRDOT_R"):
            return
        group, at = _group_of(self._slots[first]), first + 1
        while (slot := self._slots.get(at)) in group and keys.SLOTS[slot or 0][0] == section:
            if "".join(cells[at : at + 1]).strip():
                return
            yield at
            at += 1

    def problem(self) -> str:
        """Say why the table cannot be read, if it is unclear which columns a unit is for."""
        stated = {c.slot for c in self._columns.values() if c.unit or c.role == "unit"}
        stated.update(*(known.group for known in self._columns.values()))
        bare = set(self._slots.values()) - stated
        causes = [(groups.COVARIANCE, f"the title says [{self._in_title}]")] * bool(self._in_title)
        for at, unit in self._odd.items():
            slot = self._slots[at]
            causes.append((_group_of(slot), f"{keys.label(slot)} is in [{unit.strip('[] ')[:40]}]"))
        for group, cause in causes:
            if missing := bare & group:
                first = keys.label(min(missing))
                return f"{first} has no unit, but {cause}; give each column its own"
        return ""


def _group_of(slot: int) -> groups.Group:
    return next((each for each in (groups.STATE, groups.COVARIANCE) if slot in each), frozenset())


def _unit_in(cell: str) -> str:
    """Return the unit in a cell such as `km**2` or `Covariance (km**2)`, if there is one."""
    cell = cell[:100]
    if LIKE_A_UNIT.match(cell) and (_ONE_WORD.fullmatch(cell) or len(cell) < 12):
        return cell
    inner = _AFTER_A_NAME.match(cell)
    return inner[1] if inner and LIKE_A_UNIT.match(inner[1]) else ""
