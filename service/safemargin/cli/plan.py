"""Implements `safemargin plan`, which finds the burns that clear the CDMs in some files."""

import sys
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.assess import RECORDS
from safemargin.cli.options import option, settings_from
from safemargin.cli.output import require_svg, tell, terminal_safe
from safemargin.errors import SetupError

if TYPE_CHECKING:
    from safemargin.assessment import Policy
    from safemargin.cdm import PackedCdm, Rejection
    from safemargin.cli.plan_files import Planned
    from safemargin.planning import BurnSettings
    from safemargin.planning.ccsds import WrittenBurn
    from safemargin.private.offline import OwnOrbits


def _switch(name: str, meaning: str) -> object:
    return typer.Option(name, help=meaning, show_default=False)


@options.shared(options.POLICY, RECORDS)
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
    ephemeris: Annotated[
        list[str] | None,
        option("[DESIGNATOR=]PATH", "Plan on this ephemeris, or folder of them. Repeatable."),
    ] = None,
    after_burn: Annotated[
        bool, _switch("--after-burn", "Declare a burn before TCA in each ephemeris.")
    ] = False,
    write_oem: Annotated[
        Path | None, option("FILE", "Write the ephemeris with the best burn in it, as a what-if.")
    ] = None,
    operational: Annotated[
        Path | None,
        option("SCREENED.oem", "Check the burn in this what-if, and write it as the real orbit."),
    ] = None,
    write_opm: Annotated[Path | None, option("FILE", "Write the best burn as a CCSDS OPM.")] = None,
) -> None:
    """Find the least burn that makes all of an object's CDMs clear.

    It is advice: have the new orbit screened again. Exits 1 if a CDM or an ephemeris is rejected,
    or if there is no burn to write.
    """
    from safemargin.assessment import Policy
    from safemargin.cdm import Rejection, read_paths
    from safemargin.cli import plan_files
    from safemargin.cli.compiling import compile_in_parallel
    from safemargin.cli.plan_table import plan_table
    from safemargin.planning import BurnSettings
    from safemargin.planning.library import burn_time
    from safemargin.private.agent.records import RecordSettings
    from safemargin.private.offline import OwnOrbits

    process.set_up()
    if (write_oem or after_burn) and not ephemeris:
        raise SetupError(f"{'--write-oem' if write_oem else '--after-burn'} needs --ephemeris")
    if operational and not write_oem:
        raise SetupError("--operational needs --write-oem")
    if operational and burn_at:
        raise SetupError("--operational takes the burn's time from its file; leave out --burn-at")
    if output:
        require_svg(output)
    plan_files.refuse_to_overwrite(
        [output, write_oem, write_opm], [*paths, operational], ephemeris or ()
    )
    try:
        times = [burn_time(time) for time in burn_at or ()]
    except ValueError as error:
        raise SetupError(f"--burn-at: {error}") from None
    compile_in_parallel()
    policy, settings = settings_from(Policy, context), settings_from(BurnSettings, context)
    records = settings_from(RecordSettings, context)
    screened = plan_files.screened_burn(operational, object) if operational else None
    if screened:
        object, times = screened.designator, [screened.time]
        burn_error = max(settings.burn_error, screened.burn_error)
        settings = settings.model_copy(update={"burn_error": burn_error})

    outcomes = [reading.outcome for reading in read_paths(paths)]
    rejections = [outcome for outcome in outcomes if isinstance(outcome, Rejection)]
    orbits = OwnOrbits(ephemeris, records, after_burn) if ephemeris else None
    plans: list[Planned] = []
    for planned in _plans(
        outcomes, object, orbits, policy, settings, times, screened, bool(write_oem)
    ):
        if as_json:
            sys.stdout.buffer.write(terminal_safe(planned.plan.model_dump_json().encode() + b"\n"))
        else:
            print("\n" * bool(plans) + plan_table(planned.plan))
        sys.stdout.flush()
        plans.append(planned)

    if output and plans:
        plan_files.write_picture(output, plans)
    if write_oem or write_opm:
        if (chosen := plan_files.the_burn(plans)) is None:
            raise typer.Exit(1)
        if write_oem:
            plan_files.write_oem(write_oem, *chosen, records, settings, is_what_if=not operational)
            plan_files.check_oem(write_oem, chosen[0], policy, records)
        if write_opm:
            plan_files.write_opm(write_opm, *chosen, records)
    if rejections or (orbits and orbits.rejections):
        raise typer.Exit(1)


def _plans(
    outcomes: Sequence["PackedCdm | Rejection"],
    designator: str | None,
    orbits: "OwnOrbits | None",
    policy: "Policy",
    settings: "BurnSettings",
    times: Sequence[datetime],
    screened: "WrittenBurn | None",
    must_be_in_ephemeris: bool,
) -> Iterator["Planned"]:
    """Report what was rejected, and then yield each object's plan as soon as it is made."""
    from safemargin.cdm import PackedCdm, Rejection
    from safemargin.cli.plan_files import Planned
    from safemargin.planning import Planner, scenarios_of
    from safemargin.planning.burned_ephemeris import first_burn_time
    from safemargin.planning.formatting import utc
    from safemargin.planning.own_orbit import use_own_orbits
    from safemargin.planning.planner import BurnFails
    from safemargin.planning.schedule import Schedule

    cdms = [outcome for outcome in outcomes if isinstance(outcome, PackedCdm)]
    checked = dict(zip(cdms, orbits.results(cdms, policy), strict=True)) if orbits else {}
    for outcome in (*outcomes, *(orbits.rejections if orbits else ())):
        if isinstance(outcome, Rejection):
            tell(f"rejected {outcome}")

    # With ephemerides, the objects that burn are those that have one, even if they are OBJECT2.
    owners = list(dict.fromkeys(name for one in checked.values() for name in one.ephemerides))
    wanted: Sequence[str | None] = owners if owners and designator is None else [designator]
    now = datetime.now(UTC)
    try:
        scenarios = [
            s for name in wanted for s in scenarios_of(outcomes, name, policy, settings, now)
        ]
    except ValueError as error:
        raise SetupError(f"{'--operational' if screened else '--object'}: {error}") from None

    for scenario in scenarios:
        public, own, earliest = scenario.passes, None, None
        if orbits:
            own = use_own_orbits(scenario, checked, policy, settings, now)
            if orbits.rejections:
                scenario.add_doubt("an ephemeris was rejected")
        if own and must_be_in_ephemeris:
            earliest = first_burn_time(own)
            if earliest > Schedule(now).window(scenario.passes)[0]:
                scenario.notes.append(
                    f"The ephemeris starts late, so no burn before {utc(earliest)} can be written "
                    "into it. An earlier one may be much smaller."
                )
        planner = Planner(scenario, policy, settings, Schedule(now, earliest))
        failed = {flag for one in public if orbits for flag in checked[one.cdm].failed}
        try:
            made = planner.plan(times, screened.delta_v_rtn_m_s if screened else None)
        except BurnFails as passes:
            raise SetupError(
                f"--operational: the screened burn does not clear {passes}, by these CDMs and "
                "settings. Nothing was written. Plan again, and have the new burn screened."
            ) from None
        yield Planned(made, planner, public, own, failed)
