"""Defines what every format hands to the builder: a message's bytes and the text of its keys."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from msgspec import Struct

from safemargin.cdm import keys
from safemargin.cdm.message import ReadError
from safemargin.decoding import decode


class Repeat(NamedTuple):
    """A further value for a key that the message has already given."""

    slot: int
    value: str
    unit: str
    line: int | None = None


class Fields(Struct, frozen=True):
    """The text of each key in `keys.SLOTS`. It is empty where the message does not give the key."""

    texts: list[str]  # one for each text slot
    numbers: bytes  # one line for each numeric slot, so that compiled code can parse them
    units: bytes  # one line for each numeric slot
    line_of: Callable[[int], int]  # gives a slot's line, or the first line if the slot is empty
    repeats: Sequence[Repeat] = ()
    decimal_comma: bool = False

    def value(self, slot: int) -> str:
        if slot < keys.FIRST_NUMBER:
            return self.texts[slot]
        return decode(self.numbers.split(b"\n")[slot - keys.FIRST_NUMBER])


class RawMessage(Struct, frozen=True):
    """One message cut out of the input, with its fields or the reason why it has none."""

    content: Fields | ReadError
    raw: bytes = b""  # can be read alone; empty if the message has no clear bounds
    salvage: Callable[[], Fields | None] | None = None  # gives the undamaged fields

    def trusted_fields(self) -> Fields | None:
        """Return the fields that a rejection may quote to say which conjunction it is about."""
        if self.salvage:
            return self.salvage()
        return self.content if isinstance(self.content, Fields) else None
