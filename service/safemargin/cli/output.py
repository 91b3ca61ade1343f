"""Prints a command's results and remarks, and writes its output files."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from safemargin.errors import SetupError
from safemargin.folders import replace_file
from safemargin.text import printable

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


def tell(message: str) -> None:
    """Print a remark to standard error, so that standard output holds only results."""
    print(printable(message), file=sys.stderr)


def require_svg(path: Path) -> None:
    """Refuse a picture's name if its suffix promises another format."""
    if path.suffix.lower() not in (".svg", ""):
        raise SetupError(f"the picture is SVG, so name it {path.with_suffix('.svg')}")


def write_file(path: Path, text: str) -> None:
    """Write a file whole or not at all, since an agent or an uploader may be watching for it."""
    is_special = path.is_symlink() or (path.exists() and not path.is_file())  # as /dev/stdout is
    try:
        if is_special:
            path.write_bytes(text.encode())
        else:
            replace_file(path, text.encode())
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}") from None
