"""Holds the keywords of one block of a file, each with its line for errors."""

from collections.abc import Collection
from contextlib import suppress
from datetime import datetime

from safemargin.dates import parse_date
from safemargin.ephemeris.formats.epochs import CCSDS_EPOCH
from safemargin.ephemeris.model import BadEphemeris


class Keywords:
    """Keeps the values of the `wanted` keywords, so that others cost no memory."""

    def __init__(self, wanted: Collection[str]) -> None:
        self._wanted = wanted
        self._found: dict[str, tuple[str, int]] = {}

    def __contains__(self, key: str) -> bool:
        return key in self._found

    def __getitem__(self, key: str) -> tuple[str, int]:
        """Return a keyword's value and its line."""
        return self._found[key]

    def add(self, key: str, value: str, line: int) -> None:
        """Keep a keyword. Raise BadEphemeris if it already has another value."""
        key = key.replace("USABLE_", "USEABLE_")  # the standard's spelling is often corrected
        if key in self._wanted and value and self._found.setdefault(key, (value, line))[0] != value:
            raise BadEphemeris(f"{key} is given twice", line)

    def get(self, key: str, default: str, line: int) -> tuple[str, int]:
        """Return a keyword's value and its line, or else the default and the given line."""
        return self._found.get(key, (default, line))

    def required(self, key: str, line: int) -> tuple[str, int]:
        """Return a keyword's value and its line, or raise BadEphemeris at the given line."""
        if key not in self._found:
            raise BadEphemeris(f"the segment's {key} is missing", line)
        return self._found[key]

    def values(self, *keys: str) -> tuple[str, ...]:
        """Return the values of those of these keywords that are present."""
        return tuple(self._found[key][0] for key in keys if key in self._found)

    def creation_date(self) -> datetime | None:
        """Read CREATION_DATE, which is in UTC whatever the file's time system."""
        if "CREATION_DATE" not in self._found:
            return None
        text, line = self._found["CREATION_DATE"]
        with suppress(ValueError):
            return parse_date(text)
        raise BadEphemeris(f"CREATION_DATE is not a date, as {CCSDS_EPOCH}", line)
