"""The commands that need no broker."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.options import settings_from
from safemargin.cli.progress import counted
from safemargin.errors import SetupError

if TYPE_CHECKING:
    from safemargin.assessment import Report
    from safemargin.cdm import Rejection


def assess(
    context: typer.Context,
    paths: options.Paths,
    as_json: options.Json = False,
    sigma: options.Sigma = None,
    solver: options.Solver = None,
    hbr: options.Hbr = None,
    decision_sigma: options.DecisionSigma = None,
    pc_concern: options.PcConcern = None,
    pc_watch: options.PcWatch = None,
) -> None:
    """Print the margins and the verdict of each CDM. Exits 1 if any was rejected."""
    from safemargin.assessment import Policy, assess_all
    from safemargin.cdm import read_paths

    process.set_up()
    results = counted(assess_all(read_paths(paths), settings_from(Policy, context)), "CDMs")
    if (_print_json if as_json else print_table)(results):
        raise typer.Exit(1)


def _print_json(results: Iterable["Report | Rejection"]) -> int:
    import orjson

    rejected = 0
    for result in results:
        if not isinstance(result, dict):
            rejected, result = rejected + 1, result.model_dump()
        sys.stdout.buffer.write(
            terminal_safe(orjson.dumps(result, option=orjson.OPT_APPEND_NEWLINE))
        )
    sys.stdout.flush()
    return rejected


def terminal_safe(line: bytes) -> bytes:
    """The same JSON in ASCII, since some characters beyond it can act on a terminal."""
    if line.isascii():
        return line
    import json

    return json.dumps(json.loads(line), separators=(",", ":")).encode() + b"\n"


def print_table(results: Iterable["Report | Rejection"]) -> int:
    """Returns how many were rejected."""
    from safemargin.assessment import Assessment
    from safemargin.cli.table import Table

    table = Table()
    for result in results:
        table.show(Assessment.model_validate(result) if isinstance(result, dict) else result)
    print(table.summary(), flush=True)
    return table.rejected


def plot(
    context: typer.Context,
    path: Annotated[
        Path, typer.Argument(metavar="PATH", help="A CDM file, or - for standard input.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE.svg", help="Where to write it.")
    ],
    message_id: Annotated[
        str | None, options.option("ID", "Which CDM of several.", "the first")
    ] = None,
    hbr: options.Hbr = None,
    decision_sigma: options.DecisionSigma = None,
) -> None:
    """Draw a CDM's ellipses and margin in the encounter plane."""
    from safemargin.assessment import Assessment, Policy, assess_all
    from safemargin.assessment.verdict import explain
    from safemargin.cdm import read_paths
    from safemargin.text import printable
    from safemargin.tracking.pictures import encounter_svg

    process.set_up()
    if output.suffix.lower() not in (".svg", ""):
        raise SetupError(f"the picture is SVG, so name it {output.with_suffix('.svg')}")
    readings = (r for r in read_paths([path]) if message_id in (None, r.outcome.message_id))
    results = assess_all(readings, settings_from(Policy, context))
    result = next(results, None)
    if result is None:
        raise SetupError(f"{path} holds no CDM with the MESSAGE_ID {message_id}")
    if not isinstance(result, dict):
        print(f"rejected {printable(str(result))}", file=sys.stderr)
        raise typer.Exit(1)
    assessment = Assessment.model_validate(result)
    if assessment.encounter_plane is None:
        print(f"There is nothing to draw. {explain(assessment)}", file=sys.stderr)
        raise typer.Exit(1)
    try:
        output.write_text(encounter_svg(assessment), encoding="utf-8")
    except OSError as error:
        raise SetupError(f"cannot write {output}: {error.strerror}") from None
    if next(results, None):
        print("Drew the first of several CDMs; choose with --message-id.", file=sys.stderr)


def keygen(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write the secret key.")],
) -> None:
    """Write a new secret key, and print its public key."""
    from safemargin.private.keys import public_text, write_new_key

    print(public_text(write_new_key(file)))


def compile() -> None:
    """Compile every kernel now, so that no later command waits for it."""
    from safemargin.assessment import Policy, warm_up
    from safemargin.private.agent import warm_up_sessions

    process.set_up()
    warm_up(Policy.exactly(solver="frank-wolfe"))
    warm_up_sessions()
