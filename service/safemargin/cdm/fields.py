"""One message as every format hands it over: the text of the needed keys, not yet understood."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from safemargin.cdm import keys
from safemargin.cdm.message import Refusal

_COMMENT = re.compile(r"^[ \t=:]*+(?:COMMENT\b[ \t=:]*+)?([\w \t]{1,60}+)[=:](.*)", re.I | re.M)


class Repeat(NamedTuple):
    slot: int
    value: str
    unit: str
    line: int


class Fields(NamedTuple):
    values: list[str]  # by slot; empty if not given
    units: str  # a line for each numeric slot, as one string so that it can key a cache
    line_of: Callable[[int], int]  # of a slot; of the message's start if the slot is empty
    repeats: Sequence[Repeat] = ()
    decimal_comma: bool = False


class Piece(NamedTuple):
    """A message's own bytes, which can be read alone, and what was found in them."""

    raw: bytes
    content: Fields | Refusal


class Collector:
    """Gathers the fields of a format that is parsed key by key."""

    def __init__(self, first_line: int) -> None:
        self._values = [""] * len(keys.SLOTS)
        self._units = [""] * len(keys.SLOTS)
        self._lines = [first_line] * len(keys.SLOTS)
        self._repeats: list[Repeat] = []

    @property
    def is_empty(self) -> bool:
        return not any(self._values)

    def add(self, slot: int | None, value: str, unit: str, line: int) -> None:
        value, unit = value.strip(), "".join(unit.split())
        if slot is None or not value:
            return
        if self._values[slot]:
            self._repeats.append(Repeat(slot, value, unit, line))
        else:
            self._values[slot], self._units[slot], self._lines[slot] = value, unit, line

    def add_comment(self, section: int, text: str, line: int) -> None:
        """Providers put radii in comments, as `name = value [unit]`."""
        for name, value in _COMMENT.findall(text):
            self.add(keys.SLOT_OF[section].get("COMMENT" + keys.squash(name)), value, "", line)

    def fields(self, decimal_comma: bool = False) -> Fields:
        units = "\n".join(self._units[keys.FIRST_NUMBER :])
        return Fields(self._values, units, self._lines.__getitem__, self._repeats, decimal_comma)
