"""Runs the kernels on a batch of CDMs, and gathers each CDM's numbers as `Measures`."""

import math
from collections.abc import Sequence
from itertools import cycle, repeat

from msgspec.structs import replace

from safemargin.assessment import flags
from safemargin.assessment.curves import curved_results
from safemargin.assessment.encounters import Encounters, encounters_of
from safemargin.assessment.flat import MARGINS, PLANE, flat_results, pc_max_of_unusable
from safemargin.assessment.policy import Policy
from safemargin.assessment.report import (
    MarginsReport,
    Measures,
    PlaneReport,
    no_margins,
    structs_of,
)
from safemargin.cdm.message import PackedCdm, Row, Rows
from safemargin.geometry.algebra import Floats

# Only these flags are kept if the data is unusable. The others are about unpublished numbers.
_TRUE_OF_UNUSABLE = (
    flags.UNUSABLE | flags.NO_ENCOUNTER_PLANE | flags.ASSUMED_RADIUS | flags.FAULTY_FIELD
)


def measure(
    cdms: Sequence[PackedCdm], policy: Policy, *, curves: bool = True
) -> tuple[list[Measures], Floats]:
    """Return each CDM's measures, and the solver's steps for each problem.

    The CDMs must already have the radius that the policy gives them.
    """
    encounters = encounters_of(cdms)
    summaries, margins, steps = flat_results(encounters, policy)
    summaries["flags"] |= [_stated_flags(cdm) for cdm in cdms]
    columns = {
        "miss_distance_m": summaries["miss_distance_m"].tolist(),
        "relative_speed_m_s": summaries["relative_speed_m_s"].tolist(),
        "hard_body_radius_m": encounters.rows["hard_body_radius_m"].tolist(),
        "flags": summaries["flags"].tolist(),
        "margins": _margins(margins, policy),
        "critical_sigma": _finite(summaries["critical_sigma"]),
        "pc": summaries["pc"].tolist(),
        "encounter_plane": _planes(summaries),
        "curved": curved_results(encounters.rows, policy) if curves else repeat(None),
        "pc_max": summaries["pc_max"].tolist(),
        "pc_correlated": _finite(summaries["pc_correlated"]),
        "miss_rtn_m": summaries["miss_rtn_m"].tolist(),
        "covariance_missing": repeat(None),
        "drag_errors_rtn_m": _drag_errors(encounters.rows),
    }
    measured = structs_of(Measures, columns)
    for i in (summaries["flags"] & (flags.UNUSABLE | flags.NO_ENCOUNTER_PLANE)).nonzero()[0]:
        measured[i] = _without_meaningless(measured[i], cdms[i], encounters, int(i), policy)
    return measured, steps


def _stated_flags(cdm: PackedCdm) -> int:
    """Return the flags that follow from reading the CDM, rather than from its numbers."""
    first, second = cdm.objects
    is_default = first.covariance_is_default or second.covariance_is_default
    return (
        (is_default and flags.DEFAULT_COVARIANCE)
        | (cdm.radius_is_assumed and flags.ASSUMED_RADIUS)
        | (flags.FAULTY_FIELD if cdm.faulty_fields else 0)
    )


def _finite(column: Floats) -> list[float | None]:
    """Convert a column to a list, with None for an infinity or a NaN."""
    return [value if value < math.inf else None for value in column.tolist()]


def _drag_errors(rows: Rows) -> list[tuple[list[float], list[float]] | None]:
    """Return each CDM's pair of drag errors, or None if either object has none."""
    first, second = (rows[side]["drag_error_rtn_m"].tolist() for side in ("first", "second"))
    return [None if math.isnan(a[0] + b[0]) else (a, b) for a, b in zip(first, second, strict=True)]


def _margins(margins: Rows, policy: Policy) -> list[list[MarginsReport]]:
    columns = {name: margins[name].ravel().tolist() for name in MARGINS.names or ()}
    levels = len(policy.solved_sigmas)
    each = structs_of(MarginsReport, {**columns, "sigma": cycle(policy.solved_sigmas)})
    return [each[at : at + levels] for at in range(0, len(each), levels)]


def _planes(summaries: Rows) -> list[PlaneReport]:
    planes = summaries["plane"]
    return structs_of(PlaneReport, {name: planes[name].tolist() for name in PLANE.names or ()})


def _without_meaningless(
    measures: Measures, cdm: PackedCdm, encounters: Encounters, i: int, policy: Policy
) -> Measures:
    """Remove the numbers that mean nothing if CDM i's data is unusable, or it has no plane."""
    measures = replace(
        measures,
        critical_sigma=None,
        pc=None,
        encounter_plane=None,
        pc_max=None,
        pc_correlated=None,
    )
    if not measures.flags & flags.UNUSABLE:
        for margins in measures.margins:
            margins.encounter_m = None
        return replace(measures, flags=measures.flags & ~flags.CURVED_UNCERTAINTY)
    raised, row, pc_max = measures.flags & _TRUE_OF_UNUSABLE, encounters.rows[i], None
    missing = _lacks_covariance(row["first"]), _lacks_covariance(row["second"])
    for body, is_missing in zip(cdm.objects, missing, strict=True):
        if body.covariance_in_other_form and is_missing:
            raised |= flags.UNSUPPORTED_COVARIANCE
    if not raised & (flags.INCONSISTENT_MISS_DISTANCE | flags.NO_ENCOUNTER_PLANE):
        first, second = (body.covariance_is_default for body in cdm.objects)
        pc_max = pc_max_of_unusable(encounters, i, (first, second))
    return replace(
        measures,
        flags=raised,
        margins=no_margins(policy),
        curved=None,
        pc_max=pc_max,
        covariance_missing=missing if any(missing) else None,
    )


def _lacks_covariance(body: Row) -> bool:
    return math.isnan(body["covariance_rtn_m2"][0])
