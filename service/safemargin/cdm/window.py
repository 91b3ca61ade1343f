"""Gives the formats a bounded window on an input, so that a file of any size is streamed."""

import re
from collections.abc import Iterator

from safemargin.cdm import limits
from safemargin.cdm.raw import ReadError
from safemargin.decoding import GzipError

_LOOKAHEAD_BYTES = limits.MESSAGE_BYTES + 4096
_LOOKBACK_BYTES = 64 * 1024  # for the rows above a header, and the key before a value


class Window:
    """A sliding view of an input of any size.

    `data[position:]` is the unread input: either all of it, or more than the largest message.
    """

    def __init__(self, chunks: Iterator[bytes], depth: int = 0) -> None:
        self._chunks = chunks
        self.depth = depth  # of the wrappers around this input, if it was a string in another
        self._counted, self._line = 0, 1
        self.data, self.position = b"", 0
        self.offset = 0  # the position, counted from the start of the input
        self.is_last = False
        self.idle_steps = 0  # moves since the last message
        self.fault: ReadError | None = None  # why the input ended early
        self.move_to(0)

    def move_to(self, position: int) -> None:
        """Go on to a later position. This may shift `data`, so older positions become void."""
        self.offset += position - self.position
        self.position = position
        self.idle_steps += 1
        if self.idle_steps > limits.IDLE_STEPS:
            self._give_up("the input goes on and on with no message in it")
        if self.is_last or len(self.data) - position >= _LOOKAHEAD_BYTES:
            return
        kept_from = max(position - _LOOKBACK_BYTES, 0)
        if kept_from:
            self._line, self._counted = self.line_at(kept_from), 0
        parts = [self.data[kept_from:]] if self.data else []
        size = len(self.data) - position
        try:
            for chunk in self._chunks:
                parts.append(chunk)
                size += len(chunk)
                if size >= 2 * _LOOKAHEAD_BYTES:
                    break
            else:
                self.is_last = True
        except GzipError as error:
            self.fault = ReadError("too_large" if error.is_too_large else "malformed", str(error))
            self.is_last = True
        self.data, self.position = b"".join(parts), position - kept_from

    def _give_up(self, why: str) -> None:
        self.is_last, self.position = True, len(self.data)
        self.fault = ReadError("too_large", f"{why}; the rest was not read")

    def line_at(self, position: int) -> int:
        """Return the number of the line that a position in `data` is on."""
        if position >= self._counted:
            self._line += self.data.count(b"\n", self._counted, position)
        else:
            self._line -= self.data.count(b"\n", position, self._counted)
        self._counted = position
        return self._line

    def skip_to(self, pattern: re.Pattern[bytes], start: int, hint: bytes = b"") -> bool:
        """Move to the next match and return True, or else move to the end.

        Every match must contain `hint` in some letter case, which makes a long search quicker.
        """
        skipped = 0
        while True:
            worth_it = len(self.data) - start < 4096 or not skipped or hint in self.data.lower()
            if worth_it and (match := pattern.search(self.data, start)):
                self.move_to(match.start())
                return self.position < len(self.data)
            if skipped > limits.SKIP_BYTES:
                self._give_up(f"no message starts within {limits.SKIP_BYTES // limits.MIB} MiB")
            if self.is_last:
                self.position = len(self.data)
                return False
            skipped += len(self.data) - start
            self.move_to(len(self.data) - 4096)  # a match may straddle the window's end
            start = self.position
