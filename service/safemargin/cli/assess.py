"""Defines `safemargin assess`, which judges CDMs from files with no broker."""

from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.options import option, settings_from
from safemargin.cli.output import print_json, print_table
from safemargin.cli.progress import counted
from safemargin.errors import SetupError

RECORDS = {
    "max_record_age_h": Annotated[
        float | None, option("HOURS", "Own data this much older than a CDM is stale.", 24)
    ],
    "max_state_sigmas": Annotated[
        float | None, option("K", "An own state this far from the CDM's disagrees.", 10)
    ],
    "min_sigma_m": Annotated[float | None, option("M", "Least believable own sigma.", 0.1)],
    "min_along_track_sigma_m": Annotated[
        float | None, option("M", "Least believable own sigma along the track.", 1)
    ],
    "earth_orientation": Annotated[
        Path | None, option("FILE", "IERS finals2000A, for ITRF.", "the installed one")
    ],
}


@options.shared(options.POLICY, RECORDS)
def assess(
    context: typer.Context,
    paths: options.Paths,
    as_json: options.Json = False,
    ephemeris: Annotated[
        list[str] | None,
        option(
            "[DESIGNATOR=]PATH",
            "An ephemeris, or a folder of them, in place of the CDMs' orbit. Repeatable.",
        ),
    ] = None,
    after_burn: Annotated[
        bool, typer.Option("--after-burn", help="Declare a burn before TCA in each ephemeris.")
    ] = False,
) -> None:
    """Print the margins and the verdict of each CDM. Exits 1 if a CDM or ephemeris is rejected."""
    from safemargin.assessment import Policy, assess_all
    from safemargin.cdm import read_paths
    from safemargin.cli.compiling import compile_in_parallel

    if after_burn and not ephemeris:
        raise SetupError("--after-burn needs --ephemeris")
    process.set_up()
    compile_in_parallel()
    readings, policy = read_paths(paths), settings_from(Policy, context)
    if ephemeris:
        from safemargin.private.agent.records import RecordSettings
        from safemargin.private.offline import OwnOrbits

        orbits = OwnOrbits(ephemeris, settings_from(RecordSettings, context), after_burn)
        results = orbits.assess(readings, policy)
    else:
        results = assess_all(readings, policy)
    if (print_json if as_json else print_table)(counted(results, "CDMs")):
        raise typer.Exit(1)
