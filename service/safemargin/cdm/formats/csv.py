"""Reads CSV that has the flat keys as its columns, also as a spreadsheet saves it."""

import csv
import re
from collections.abc import Iterator
from functools import lru_cache

from msgspec.structs import replace

from safemargin.cdm import keys, limits
from safemargin.cdm.entries import message_of
from safemargin.cdm.formats.csv_units import UnitRows
from safemargin.cdm.formats.detect import CSV_HEADER, other_format
from safemargin.cdm.names import meaning_of
from safemargin.cdm.raw import TOO_LARGE, Entry, Fields, RawMessage, ReadError, refused
from safemargin.cdm.truncation import cut_variance
from safemargin.cdm.units import LIKE_A_UNIT
from safemargin.cdm.window import Window
from safemargin.decoding import decode

_EMPTY_ROWS = re.compile(rb'(?:[ \t,;|"]*+\n|#[^\n,;|\t]*+\n)++')
_OTHER_FORMAT = re.compile(rb'=\s*+[-+.\d]|</|"\s*+:')
_TIME, _NUMBER_START = re.compile(r"\d\d:\d"), re.compile(r"\W*\d")
_MAX_LINES_IN_A_ROW, _MAX_ROWS_ABOVE, _MAX_CACHED_BYTES = 20, 10, 64 * 1024


class _Table:
    """A header, with the rows above it and the row under it that may give units."""

    def __init__(self, header: bytes, units_row: bytes, above: bytes) -> None:
        self.delimiter = max(",;\t|", key=decode(header).count)
        names = [name.strip("' \ufeff") for name in self.cells(header)]
        self.header, self.width = header, len(names)
        self._columns = {at: known for at, name in enumerate(names) if (known := meaning_of(name))}
        self._units = UnitRows(self._columns)
        rows = above.splitlines(keepends=True)
        self.above = b"".join(row for row in rows if self._units.add_above(self.cells(row)))
        self._units.add(self.cells(units_row))
        self._unclear_units, self._head = self._units.problem(), self.above + header + units_row
        # Columns that only inform have no say in whether a row is whole.
        counted = {at: m for at, m in self._columns.items() if m.slot not in keys.INFORMATIVE}
        self._last_counted = max(counted, default=-1)
        self.place_of = {m.slot: at for at, m in counted.items() if m.role == "value"}
        self._last_slot = next((s for s, at in self.place_of.items() if at == self.width - 1), 0)

    def cells(self, row: bytes) -> list[str]:
        text = decode(row).rstrip("\n")
        try:
            return next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True), [])
        except csv.Error:  # a cell is over the csv module's own size limit
            return text.split(self.delimiter)

    def is_plain_row(self, row: bytes, cells: list[str]) -> bool:
        """Return True for a whole row of values on one line, which needs no closer look."""
        x_at = self.place_of.get(keys.FIRST["X"])
        is_whole = len(cells) == self.width and row.count(b'"') % 2 == 0
        return is_whole and x_at is not None and cells[x_at].removeprefix("-")[:1].isdigit()

    def is_units_row(self, cells: list[str], is_first: bool) -> bool:
        """Return True for a row of units. In the first row even unknown words count as units."""
        units, tca = self._units.in_row(cells).values(), self.place_of.get(keys.HEADER["TCA"])
        has_time = tca is not None and _TIME.search("".join(cells[tca : tca + 1]))
        if has_time or any(map(_NUMBER_START.match, units)):
            return False
        return any(is_first or LIKE_A_UNIT.match(unit) for unit in units)

    def row_end(self, data: bytes, start: int) -> int:
        """Find a row's end. A quoted cell may span lines, but a stray quote must not join rows."""
        end = line_end = _line_end(data, start)
        for _ in range(_MAX_LINES_IN_A_ROW):
            if end - start > limits.MESSAGE_BYTES:
                break
            if data.count(b'"', start, end) % 2 == 0:
                return end if len(self.cells(data[start:end])) == self.width else line_end
            end = _line_end(data, end)
        return line_end

    def message(self, row: bytes, cells: list[str], line: int) -> RawMessage:
        """Read a row as a message. Its bytes include the header, so that it can be read alone."""
        raw, count = self._head + row, f"the row has {len(cells)} cells and the header {self.width}"
        # Some spreadsheets drop empty cells at a row's end. That is safe only past the needed ones.
        if len(cells) < self.width and len(cells) - 1 <= self._last_counted:
            whole = cells[:-1] if 20 * len(cells) >= self.width else []  # a stub names no objects
            error = ReadError("malformed", f"{count}; it is cut short")
            return RawMessage(error, line, raw, self._entries(whole).copy)
        if any(cells[self.width :]):
            return refused("malformed", f"{count}; a delimiter in a value needs quotes", line, raw)
        message = message_of(self._entries(cells), line, raw, comma=self.delimiter != ",")
        if not isinstance(message.content, Fields):
            return message
        if not any(cells[at].strip() for at in self.place_of.values()):
            return refused("not_a_cdm", "the row has no value of a CDM", line, raw)
        if self._unclear_units:
            return replace(message, content=ReadError("bad_unit", self._unclear_units))
        cut = not row.endswith((b"\n", b'"')) and cut_variance(
            message.content, self._last_slot or 0
        )
        return replace(message, content=cut) if cut else message

    def _entries(self, cells: list[str]) -> list[Entry]:
        cells = cells + [""] * (self.width - len(cells))
        return [Entry(known, "", cells[at], known.unit) for at, known in self._columns.items()]


_cached_table = lru_cache(maxsize=64)(_Table)  # each Kafka record repeats its provider's header


def _table(header: bytes, units_row: bytes = b"", above: bytes = b"") -> _Table:
    is_small = len(header) + len(units_row) + len(above) <= _MAX_CACHED_BYTES
    return (_cached_table if is_small else _Table)(header, units_row, above)


def split(window: Window) -> Iterator[RawMessage]:
    """Yield each row's message up to the end of the input, or to where another format starts."""
    table, is_first, is_empty = _table(b""), True, True
    rows_above = _MAX_ROWS_ABOVE  # those that are no part of the previous table
    while window.position < len(window.data):
        data, start, message = window.data, window.position, None
        if empty := _EMPTY_ROWS.match(data, start):
            rows_above += empty[0].count(b"\n")
            window.move_to(empty.end())
            continue
        line, end = window.line_at(start), _line_end(data, start)
        if end - start > limits.MESSAGE_BYTES:
            is_empty = False
            yield RawMessage(TOO_LARGE, line)
            window.skip_to(re.compile(rb"\n"), end - 1, b"\n")
            continue
        row = data[start:end]
        if table.header and table.is_plain_row(row, cells := table.cells(row)):
            message = table.message(row, cells, line)
        elif table.header and other_format("csv", data, start, end + 4096) == start:
            break
        elif CSV_HEADER.search(row):  # there is a second header where two files were joined
            new = _table(row, b"", _lines_before(data, start, min(rows_above, _MAX_ROWS_ABOVE)))
            if new.place_of or not (is_first and table.place_of):  # else it describes the columns
                table, is_first, rows_above = new, True, -1
        else:
            end = table.row_end(data, start)
            cells = table.cells(row := data[start:end])
            filled = [cell for cell in cells if cell.strip().strip("-–—")]  # a dash means "no unit"
            if table.is_units_row(cells, is_first):
                table, is_first = _table(table.header, row, table.above), False
            elif filled and not (len(filled) == 1 and filled[0].startswith("#")):
                message = table.message(row, cells, line)
        rows_above += 1
        if message:
            is_empty = is_first = False
            if isinstance(message.content, Fields) or _TIME.search(decode(row)):
                rows_above = 0
            yield message
        window.move_to(end)
    if is_empty:
        yield refused("not_a_cdm", "the CSV has a header but no rows", 1)


def _lines_before(data: bytes, end: int, count: int) -> bytes:
    """Return the lines above a header, but not those of another format, which has its own units."""
    lines = data[max(end - _MAX_CACHED_BYTES // 2, 0) : end].splitlines(keepends=True)
    nearest = lines[max(len(lines) - count, 0) :]
    return b"".join(line for line in nearest if not _OTHER_FORMAT.search(line))


def _line_end(data: bytes, start: int) -> int:
    return data.find(b"\n", start) + 1 or len(data)
