"""Defines what every format hands to the builder: a message's bytes and the text of its keys."""

from collections.abc import Callable, Sequence

from msgspec import Struct

from safemargin.cdm import keys, limits
from safemargin.cdm.message import Cause
from safemargin.cdm.names import Meaning
from safemargin.decoding import decode


class ReadError(Exception):
    """Says why a message cannot be read. The reader turns it into a `Rejection`."""

    def __init__(self, cause: Cause, problem: str, slot: int | None = None) -> None:
        super().__init__(problem)
        self.cause, self.slot = cause, slot


def field_error(cause: Cause, slot: int, problem: str) -> ReadError:
    """Return an error about one slot, whose text starts with the slot's key."""
    return ReadError(cause, f"{keys.label(slot)} {problem}", slot)


class Entry(Struct, gc=False):
    """Holds one key of a CDM, with its value and any unit that was written beside it."""

    meaning: Meaning
    key: str
    value: str
    unit: str = ""
    end: int = 0  # of the value in the message's bytes; only KVN keeps positions


class Fields(Struct, frozen=True, gc=False):
    """The text of each key in `keys.SLOTS`. It is empty where the message does not give the key."""

    texts: list[str]  # one for each text slot, as `tidy` would leave it
    numbers: bytes  # one line for each numeric slot, so that compiled code can parse them
    units: bytes  # one line for each numeric slot
    repeats: Sequence[tuple[int, str, str]] = ()  # the slot, value and unit of a key given again
    decimal_comma: bool = False

    def quantities(self) -> dict[int, tuple[str, str]]:
        """Return the value and the unit of each numeric slot."""
        lines = zip(decode(self.numbers).split("\n"), decode(self.units).split("\n"), strict=True)
        return dict(enumerate(lines, keys.FIRST_NUMBER))


class RawMessage(Struct, frozen=True):
    """Holds one message from the input, with its fields or the reason why it has none."""

    content: Fields | ReadError
    line: int | None = None  # where the message starts, or where its syntax is broken
    raw: bytes = b""  # can be read alone; empty if the message has no clear bounds
    # A rejection uses the undamaged entries to find the fault's line, and to name the conjunction.
    entries: Callable[[], list[Entry]] = list
    is_in_string: bool = False  # of JSON or XML, so that all of it is on `line`


def tidy(text: str) -> str:
    """Strip a text and bound its length. Half a surrogate pair cannot be output, so it goes too."""
    text = text.strip().encode(errors="replace").decode()
    return text[: limits.TEXT_CHARACTERS - 1] + "…" if len(text) > limits.TEXT_CHARACTERS else text


def refused(cause: Cause, problem: str, line: int | None = None, raw: bytes = b"") -> RawMessage:
    """Return a message that cannot be read, and whose entries are not known."""
    return RawMessage(ReadError(cause, problem), line, raw)


TOO_LARGE = ReadError("too_large", f"the message is over {limits.MESSAGE_BYTES // limits.MIB} MiB")
TOO_DEEP = ReadError("too_large", f"nesting is deeper than the limit of {limits.NESTING_DEPTH}")
SUMMARY = ReadError("not_a_cdm", keys.SUMMARY_PROBLEM)
