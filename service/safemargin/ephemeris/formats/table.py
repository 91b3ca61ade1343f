"""Collects dated rows of numbers as a reader finds them, and remembers their lines for errors."""

from array import array
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from safemargin.ephemeris.model import BadEphemeris, Epochs
from safemargin.geometry.algebra import Floats

_LARGEST_VALUE = 1e18  # keeps every product of the numbers finite


class Table:
    """Holds records of `width` numbers, in order of time. A record may run over several lines.

    `what` names a record in errors. With `allows_jumps`, a time may be given twice in a row:
    once before a burn and once after it.
    """

    def __init__(self, what: str, width: int, allows_jumps: bool = False) -> None:
        self._what, self.width = what, width
        self._least_step_ns = 0 if allows_jumps else 1
        self._epochs_ns, self._lines, self._numbers = array("q"), array("q"), array("d")

    def __len__(self) -> int:
        return len(self._epochs_ns)

    @property
    def missing(self) -> int:
        """Count the numbers that the last record still lacks."""
        return len(self._epochs_ns) * self.width - len(self._numbers)

    def start(self, tai_ns: int, line: int) -> None:
        """Begin a record, whose numbers follow through `add`."""
        self._require_whole()
        if self._epochs_ns and tai_ns < self._epochs_ns[-1] + self._least_step_ns:
            raise BadEphemeris(f"this {self._what} is not later than the one before it", line)
        self._epochs_ns.append(tai_ns)
        self._lines.append(line)

    def add(self, words: Sequence[bytes], line: int) -> None:
        """Add numbers to the last record."""
        if len(words) > self.missing:
            raise BadEphemeris(f"this {self._what} has more than its {self.width} numbers", line)
        try:
            self._numbers.fromlist(list(map(float, words)))
        except ValueError:
            self._numbers.fromlist([self._fortran_float(word, line) for word in words])

    def arrays(self) -> tuple[Epochs, Floats]:
        """Return the epochs and the rows, once every record is whole and finite."""
        self._require_whole()
        rows = np.array(self._numbers).reshape(-1, self.width)
        self.refuse(~(abs(rows) < _LARGEST_VALUE).all(axis=1), "has a value that is out of range")
        return np.array(self._epochs_ns, np.int64), rows

    def refuse(self, is_bad: NDArray[np.bool_] | np.bool_, problem: str) -> None:
        """Raise BadEphemeris at the line of the first bad record, if there is one."""
        if is_bad.any():
            raise BadEphemeris(f"this {self._what} {problem}", self._lines[int(is_bad.argmax())])

    def _require_whole(self) -> None:
        if self.missing:
            count = f"{self.width - self.missing} of its {self.width} numbers"
            raise BadEphemeris(f"this {self._what} has {count}", self._lines[-1])

    def _fortran_float(self, word: bytes, line: int) -> float:
        try:
            return float(word.lower().replace(b"d", b"e"))
        except ValueError:
            raise BadEphemeris(f"a value of this {self._what} is not a number", line) from None
