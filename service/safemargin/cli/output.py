"""Prints results on standard output, as JSON lines or as a table."""

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from safemargin.assessment import Report
    from safemargin.cdm import Rejection


def print_json(results: Iterable["Report | Rejection"]) -> int:
    """Print each result as a line of JSON, and return how many were rejections."""
    from safemargin.cdm import Rejection

    rejected = 0
    for result in results:
        if isinstance(result, Rejection):
            rejected, line = rejected + 1, result.model_dump_json().encode()
        else:
            line = result.as_json()
        sys.stdout.buffer.write(terminal_safe(line + b"\n"))
    sys.stdout.flush()
    return rejected


def terminal_safe(line: bytes) -> bytes:
    """Return the same JSON in ASCII, since some other characters can control a terminal."""
    if line.isascii():
        return line
    import json

    return json.dumps(json.loads(line), separators=(",", ":")).encode() + b"\n"


def print_table(results: Iterable["Report | Rejection"]) -> int:
    """Print the results as a table with a summary, and return how many were rejections."""
    from safemargin.assessment import Report
    from safemargin.cli.table import AssessmentTable

    table = AssessmentTable()
    for result in results:
        table.show(result.as_model() if isinstance(result, Report) else result)
    print(table.summary(), flush=True)
    return table.rejected
