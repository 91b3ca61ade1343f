"""The fast form of an assessment, and the one function that builds it.

Each struct here mirrors a model in `model.py`, which documents the fields. Events are written from
the structs, since building and dumping an `Assessment` would take longer than all the maths. A test
checks that both forms give the same JSON.
"""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from msgspec import Struct, to_builtins
from msgspec.json import Encoder

from safemargin.assessment import flags
from safemargin.assessment.model import Assessment, Level, Mode, iso_time
from safemargin.assessment.policy import Policy
from safemargin.cdm.message import PackedCdm, PackedContact, PackedDetails, PackedObject

_encode = Encoder().encode
_NO_DETAILS = PackedDetails()


class ObjectReport(Struct, gc=False):
    designator: str
    name: str | None
    international_designator: str | None
    ephemeris_name: str | None


class MarginsReport(Struct, gc=False):
    sigma: float
    tca_m: float | None
    encounter_m: float | None
    gap_m: float | None


class PlaneReport(Struct, gc=False):
    miss_m: float
    covariance1_m2: list[float]
    covariance2_m2: list[float]
    closest1_m: list[float]
    closest2_m: list[float]


class CurvedReport(Struct, gc=False):
    pc: float
    critical_sigma: float | None
    margin_m: float
    offset_s: float
    method: str


class Report(Struct, gc=False, omit_defaults=True):
    """An `Assessment` as a msgspec struct, with the same fields in the same order."""

    message_id: str | None
    originator: str | None
    created: str | None
    tca: str
    objects: tuple[ObjectReport, ObjectReport]
    mode: Mode
    miss_distance_m: float
    relative_speed_m_s: float
    hard_body_radius_m: float
    hard_body_radius_source: str
    margins: list[MarginsReport]
    critical_sigma: float | None
    pc: float | None
    pc_stated: float | None
    level: Level
    reasons: list[str]
    flags: tuple[str, ...]
    decision_sigma: float
    encounter_plane: PlaneReport | None
    curved: CurvedReport | None
    pc_max: float | None
    pc_correlated: float | None
    miss_rtn_m: list[float] | None = None
    covariance_missing: tuple[bool, bool] | None = None
    drag_errors_rtn_m: tuple[list[float], list[float]] | None = None
    object_details: tuple[PackedDetails, PackedDetails] | None = None
    contacts: tuple[PackedContact | None, PackedContact | None] | None = None
    state_difference_m: float | None = None
    session_note: str | None = None

    def as_json(self) -> bytes:
        return _encode(self)

    def as_model(self) -> Assessment:
        return Assessment.model_validate(to_builtins(self))


class Measures(Struct, frozen=True, gc=False):
    """The numbers and flags that the service or the agents computed for one CDM."""

    miss_distance_m: float
    relative_speed_m_s: float
    hard_body_radius_m: float
    flags: int
    margins: list[MarginsReport]  # at each of the policy's `solved_sigmas`
    critical_sigma: float | None = None
    pc: float | None = None
    encounter_plane: PlaneReport | None = None
    curved: CurvedReport | str | None = None  # or the reason why it cannot be had
    pc_max: float | None = None
    pc_correlated: float | None = None
    miss_rtn_m: list[float] | None = None
    covariance_missing: tuple[bool, bool] | None = None
    drag_errors_rtn_m: tuple[list[float], list[float]] | None = None


Verdict = tuple[Level, list[str]]  # the level and the codes of its reasons
Kind = TypeVar("Kind", bound=Struct)


def structs_of(kind: type[Kind], columns: Mapping[str, Iterable[Any]]) -> list[Kind]:
    """Build one struct for each row of the columns, which are named after the struct's fields."""
    return list(map(kind, *[columns[name] for name in kind.__struct_fields__]))


def no_margins(policy: Policy) -> list[MarginsReport]:
    """Return the margins of a CDM that cannot be solved, which are null at every sigma level."""
    return [MarginsReport(sigma, None, None, None) for sigma in policy.solved_sigmas]


def report_of(
    cdm: PackedCdm, mode: Mode, measures: Measures, verdict: Verdict, policy: Policy
) -> Report:
    """Combine a CDM's names, its measures and the verdict on them into a report."""
    (first, second), (level, reasons) = cdm.objects, verdict
    details = contacts = None
    if first.details or second.details:
        details = first.details or _NO_DETAILS, second.details or _NO_DETAILS
    if first.contact or second.contact:
        contacts = first.contact, second.contact
    # The arguments are positional, since Python takes twice as long to pass over 15 keywords.
    return Report(
        cdm.message_id,
        cdm.originator,
        iso_time(cdm.created) if cdm.created else None,
        iso_time(cdm.tca),
        (_object(first), _object(second)),
        mode,
        measures.miss_distance_m,
        measures.relative_speed_m_s,
        measures.hard_body_radius_m,
        cdm.hard_body_radius_source,
        measures.margins[: len(policy.sigma)],
        measures.critical_sigma,
        measures.pc,
        cdm.pc_stated,
        level,
        reasons,
        flags.names_of(measures.flags),
        policy.decision_sigma,
        measures.encounter_plane,
        None if isinstance(measures.curved, str) else measures.curved,
        measures.pc_max,
        measures.pc_correlated,
        measures.miss_rtn_m,
        measures.covariance_missing,
        measures.drag_errors_rtn_m,
        details,
        contacts,
    )


def _object(body: PackedObject) -> ObjectReport:
    return ObjectReport(
        body.designator, body.name, body.international_designator, body.ephemeris_name
    )
