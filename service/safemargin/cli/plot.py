"""The `safemargin plot` command, which draws a CDM's encounter plane."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.options import settings_from
from safemargin.errors import SetupError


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
    radii: options.Radii = None,
    decision_sigma: options.DecisionSigma = None,
) -> None:
    """Draw a CDM's ellipses and margin in the encounter plane."""
    from safemargin.assessment import Policy, assess_all
    from safemargin.assessment.wording import explain
    from safemargin.cdm import Rejection, read_paths
    from safemargin.text import printable
    from safemargin.tracking.board.pictures import encounter_svg, has_picture

    process.set_up()
    if output.suffix.lower() not in (".svg", ""):
        raise SetupError(f"the picture is SVG, so name it {output.with_suffix('.svg')}")
    readings = (r for r in read_paths([path]) if message_id in (None, r.outcome.message_id))
    results = assess_all(readings, settings_from(Policy, context))
    result = next(results, None)
    if result is None:
        raise SetupError(f"{path} holds no CDM with the MESSAGE_ID {message_id}")
    if isinstance(result, Rejection):
        print(f"rejected {printable(str(result))}", file=sys.stderr)
        raise typer.Exit(1)
    assessment = result.as_model()
    if not has_picture(assessment):
        print(f"There is nothing to draw. {explain(assessment)}", file=sys.stderr)
        raise typer.Exit(1)
    try:
        output.write_text(encounter_svg(assessment), encoding="utf-8")
    except OSError as error:
        raise SetupError(f"cannot write {output}: {error.strerror}") from None
    if next(results, None):
        print("Drew the first of several CDMs; choose with --message-id.", file=sys.stderr)
