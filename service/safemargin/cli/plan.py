"""Implements `safemargin plan`, which finds the burns that clear the CDMs in some files."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.options import option, settings_from
from safemargin.cli.output import terminal_safe
from safemargin.errors import SetupError
from safemargin.text import printable

if TYPE_CHECKING:
    from safemargin.planning import Plan, Planner


def _switch(name: str, meaning: str) -> object:
    return typer.Option(name, help=meaning, show_default=False)


@options.shared(options.POLICY)
def plan(
    context: typer.Context,
    paths: options.Paths,
    as_json: Annotated[bool, _switch("--json", "One line of JSON for each object.")] = False,
    object: Annotated[str | None, option("DESIGNATOR", "Who burns.", "each OBJECT1")] = None,
    burn_at: Annotated[
        list[str] | None,
        option("TIME", "In UTC; may be repeated.", "the best in each of the last 3 orbits"),
    ] = None,
    along_track: Annotated[
        bool | None, _switch("--along-track", "Burn only forwards or backwards.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE.svg", help="Draw burn time against Δv."),
    ] = None,
    max_delta_v: Annotated[float | None, option("M/S", "The largest burn to try.", 10)] = None,
    burn_error: Annotated[
        float | None, option("SHARE", "The burn's own 1σ error on each axis, as 0.02 for 2%.", 0)
    ] = None,
    best_effort: Annotated[
        bool | None, _switch("--best-effort", "Plan even if some pass can never be clear.")
    ] = None,
) -> None:
    """Find the least burn that makes all of an object's CDMs clear.

    It is advice: have the new orbit screened again. Exits 1 if any CDM was rejected.
    """
    from safemargin.assessment import Policy
    from safemargin.cdm import Rejection, read_paths
    from safemargin.cli.compiling import compile_in_parallel
    from safemargin.cli.plan_table import plan_table
    from safemargin.planning import BurnSettings, Planner, scenarios_of
    from safemargin.planning.library import burn_time

    process.set_up()
    compile_in_parallel()
    policy, settings = settings_from(Policy, context), settings_from(BurnSettings, context)
    if output and output.suffix.lower() not in (".svg", ""):
        raise SetupError(f"the picture is SVG, so name it {output.with_suffix('.svg')}")
    try:
        times = [burn_time(time) for time in burn_at or ()]
    except ValueError as error:
        raise SetupError(f"--burn-at: {error}") from None

    outcomes = [reading.outcome for reading in read_paths(paths)]
    rejections = [outcome for outcome in outcomes if isinstance(outcome, Rejection)]
    for rejection in rejections:
        print(f"rejected {printable(str(rejection))}", file=sys.stderr)
    now = datetime.now(UTC)
    try:
        scenarios = scenarios_of(outcomes, object, policy, settings, now)
    except ValueError as error:
        raise SetupError(f"--object: {error}") from None

    drawn: tuple[Planner, Plan] | None = None
    for scenario in scenarios:
        planner = Planner(scenario, policy, settings, now)
        found = planner.plan(times)
        if as_json:
            sys.stdout.buffer.write(terminal_safe(found.model_dump_json().encode() + b"\n"))
        else:
            print(plan_table(found), end="\n" if scenario is scenarios[-1] else "\n\n")
        sys.stdout.flush()
        if drawn is None or (found.options and not drawn[1].options):
            drawn = planner, found
    if output and drawn:
        _draw(*drawn, output, is_one_of_several=len(scenarios) > 1)
    if rejections:
        raise typer.Exit(1)


def _draw(planner: "Planner", found: "Plan", output: Path, is_one_of_several: bool) -> None:
    from safemargin.tracking.board.trade_space import trade_space_svg

    picture = trade_space_svg(found, planner.trade_space(found))
    try:
        output.write_text(picture, encoding="utf-8")
    except OSError as error:
        raise SetupError(f"cannot write {output}: {error.strerror}") from None
    if is_one_of_several:
        name = printable(str(found.object_name))
        print(f"Drew {name}, one of several objects; choose with --object.", file=sys.stderr)
