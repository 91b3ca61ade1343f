"""The `safemargin plot` command, which draws a CDM's encounter plane."""

from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.options import settings_from
from safemargin.cli.output import require_svg, tell, write_file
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
    from safemargin.tracking.board.pictures import encounter_svg, has_picture

    process.set_up()
    require_svg(output)
    readings = (r for r in read_paths([path]) if message_id in (None, r.outcome.message_id))
    results = assess_all(readings, settings_from(Policy, context))
    result = next(results, None)
    if result is None:
        raise SetupError(f"{path} holds no CDM with the MESSAGE_ID {message_id}")
    if isinstance(result, Rejection):
        tell(f"rejected {result}")
        raise typer.Exit(1)
    assessment = result.as_model()
    if not has_picture(assessment):
        tell(f"There is nothing to draw. {explain(assessment)}")
        raise typer.Exit(1)
    write_file(output, encounter_svg(assessment))
    if next(results, None):
        tell("Drew the first of several CDMs; choose with --message-id.")
