"""Writes the files that `safemargin plan` is asked for: the picture, the OEM and the OPM."""

import os
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from safemargin.assessment import Policy, flags
from safemargin.cdm.message import normal_designator
from safemargin.cli.output import tell, write_file
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.model import Ephemeris
from safemargin.errors import SetupError
from safemargin.planning import BurnSettings, Option, Plan, Planner
from safemargin.planning.burned_ephemeris import with_burn
from safemargin.planning.ccsds import WrittenBurn, burn_in_oem, oem_text, opm_text
from safemargin.planning.formatting import count_of, utc
from safemargin.planning.passes import Pass, count_passes
from safemargin.private.agent.records import RecordSettings
from safemargin.private.offline import OwnOrbits
from safemargin.tracking.board.trade_space import trade_space_svg

# An ephemeris that fails these checks fails them again once the burn is written into it. Any other
# failure would be hidden by the new file's date and its declared burn.
_LASTING_FAILURES = {flags.BORROWED_COVARIANCE.name, flags.EPHEMERIS_GAP.name}
_HEADER_BYTES = 65_536  # of an OEM, which is room for a thousand declared burns


class Planned(NamedTuple):
    """Holds one object's burn plan, with the inputs from which it was made."""

    plan: Plan
    planner: Planner
    public: Sequence[Pass]  # its passes before any ephemeris was put into them
    ephemeris: Ephemeris | None
    failed: set[str]  # the flags of the checks that the ephemeris failed


def refuse_to_overwrite(
    outputs: Sequence[Path | None], inputs: Sequence[Path | None], ephemerides: Sequence[str]
) -> None:
    """Raise a SetupError if a file to write is also an input, or is named for two outputs."""
    # An ephemeris may be given as DESIGNATOR=PATH, and may be a folder of them.
    texts = (text for one in ephemerides for text in (one, one.split("=", 1)[-1]))
    orbits = {Path(os.path.expanduser(text)).resolve() for text in texts}
    taken = orbits | {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        is_in_folder = path.is_file() and not orbits.isdisjoint(path.resolve().parents)
        if path.resolve() in taken or (is_in_folder and path.suffix.lower() != ".svg"):
            raise SetupError(f"{path} is already an input or an output; write to another file")
        taken.add(path.resolve())


def screened_burn(path: Path, designator: str | None) -> WrittenBurn:
    """Read the burn from the what-if OEM that was screened, which must be of this object."""
    try:
        with path.open("rb") as file:
            burn = burn_in_oem(file.read(_HEADER_BYTES).decode(errors="replace"))
    except OSError as error:
        raise SetupError(f"--operational: cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise SetupError(f"--operational: {path}: {error}") from None
    if designator is not None and normal_designator(designator) != burn.designator:
        raise SetupError(f"--operational: the burn in {path} is not that of --object {designator}")
    return burn


def write_picture(path: Path, plans: Sequence[Planned]) -> None:
    """Draw the first plan that has a burn, or else the first."""
    plan, planner, *_ = next((one for one in plans if one.plan.options), plans[0])
    write_file(path, trade_space_svg(plan, planner.trade_space(plan)))
    if len(plans) > 1:
        tell(f"Drew {plan.object_name}, one of several objects; choose with --object.")


def the_burn(plans: Sequence[Planned]) -> tuple[Planned, Option] | None:
    """Return the one plan that has a burn, and its best. If there is none, say so."""
    burns = [(planned, best) for planned in plans if (best := planned.plan.best)]
    if len(burns) > 1:
        raise SetupError(f"{len(burns)} objects have a burn; choose the one to write with --object")
    if not burns:
        tell("There is no burn to write, so no OEM or OPM was written or changed.")
    return burns[0] if burns else None


def write_opm(path: Path, planned: Planned, burn: Option, records: RecordSettings) -> None:
    """Write the burn as an orbit parameter message."""
    earth, now = EarthOrientation(records.earth_orientation), datetime.now(UTC)
    write_file(path, opm_text(planned.planner.passes, burn, now, earth, planned.ephemeris))
    tell(f"Wrote {path}: the burn at {utc(burn.burn_time)}.")


def write_oem(
    path: Path,
    planned: Planned,
    burn: Option,
    records: RecordSettings,
    settings: BurnSettings,
    *,
    is_what_if: bool,
) -> None:
    """Write the plan's ephemeris with the burn in it, and warn of what the file lacks or hides."""
    name, ephemeris = planned.plan.object_name, planned.ephemeris
    if ephemeris is None:
        raise SetupError(f"--write-oem: no ephemeris of {name} was used")
    hidden = ", ".join(sorted(planned.failed - _LASTING_FAILURES))
    if hidden and not is_what_if:
        raise SetupError(
            f"--operational: the ephemeris failed a check ({hidden}), and the new file would hide "
            "that from an agent; put the ephemeris right first"
        )
    if burn.burn_time in ephemeris.burns and not is_what_if:
        raise SetupError(
            f"--operational: the ephemeris already has a burn at {utc(burn.burn_time)}; give the "
            "one without it"
        )
    earth = EarthOrientation(records.earth_orientation)
    try:
        arcs = with_burn(ephemeris, burn, settings.burn_error, earth)
    except ValueError as error:
        raise SetupError(f"--write-oem: {error}") from None
    created = _creation_date(ephemeris, planned.public)
    text = oem_text(
        name,
        arcs,
        burn,
        created,
        burn_error=settings.burn_error,
        other_burns=ephemeris.burns,
        is_what_if=is_what_if,
    )
    write_file(path, text)
    kind = (
        "a what-if; once it is screened, give it to --operational" if is_what_if else "operational"
    )
    tell(f"Wrote {path}: the ephemeris with the burn at {utc(burn.burn_time)}. It is {kind}.")
    if hidden:
        tell(f"Warning: the ephemeris failed a check ({hidden}), which the new file does not show.")
    if not all(arc.covariances_rtn.any(axis=1).all() for arc in arcs):
        tell("Warning: it lacks covariances where your ephemeris does. A provider may refuse it.")


def check_oem(path: Path, planned: Planned, policy: Policy, records: RecordSettings) -> None:
    """Assess the passes with the written file, as `assess --ephemeris` would, and say how it went.

    The file is made by another method than the plan, so this checks the one against the other.
    """
    results = OwnOrbits([path], records).results([one.cdm for one in planned.public], policy)
    reports = {one: result.report for one, result in zip(planned.public, results, strict=True)}
    for one, report in reports.items():
        if report.level != "clear":
            tell(f"Warning: with that file, {one} is {report.level} ({', '.join(report.reasons)}).")
    if all(report.level == "clear" for report in reports.values()):
        tell(f"Read it back: clear for {count_of(count_passes(planned.public), 'pass')}.")


def _creation_date(ephemeris: Ephemeris, passes: Sequence[Pass]) -> datetime:
    """Return the present time or, in a simulation of the future, a time just after the inputs."""
    dates = [one.dating.created for one in passes if not one.dating.is_misdated]
    after = [date + timedelta(seconds=1) for date in (*dates, ephemeris.header.created) if date]
    return max([datetime.now(UTC), *after])
