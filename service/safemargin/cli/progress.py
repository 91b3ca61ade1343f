"""Shows a running count on standard error, for work that takes more than a moment."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


def counted(items: Iterable[Item], noun: str, prints_to_stdout: bool = True) -> Iterator[Item]:
    """Yield the items while showing their count: in place on a terminal, or as lines in a log."""
    if prints_to_stdout and sys.stdout.isatty():  # The rows themselves show the progress.
        yield from items
        return
    on_terminal, started = sys.stderr.isatty(), time.monotonic()
    due, shown = started + (1 if on_terminal else 5), False
    for count, item in enumerate(items, 1):
        yield item
        if not count % 64 and (now := time.monotonic()) > due:
            line = f"{count:,} {noun} so far, {count / (now - started):,.0f} a second"
            text = f"\r{line}\x1b[K" if on_terminal else f"{line}\n"
            print(text, end="", file=sys.stderr, flush=True)
            due, shown = now + (0.2 if on_terminal else 5), True
    if shown and on_terminal:
        print("\r\x1b[K", end="", file=sys.stderr)
