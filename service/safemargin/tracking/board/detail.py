"""Builds the API's full answer about one conjunction, which is the only one that has contacts."""

from datetime import datetime
from typing import Any

from safemargin.assessment.model import Assessment, iso_time
from safemargin.assessment.provenance.identity import is_ephemeris
from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.evidence.findings import CdmVerdict
from safemargin.tracking.evidence.identity import describe_source, key_of, source_of
from safemargin.tracking.handling.objects import ObjectInfo, default_burner, info_on
from safemargin.tracking.priority import PriorityRule, overdue_at, pc_of

_NOT_IN_THE_API: dict[str, Any] = {
    **dict.fromkeys(("unsent", "unsent_to", "told", "revision", "accepted", "trends"), True),
    **dict.fromkeys(("tca_span", "last_read", "silence_posted"), True),
    "history": {"__all__": {"states": True, "assessment": {"contacts"}}},
}


def detail_of(conjunction: Conjunction, rule: PriorityRule, now: datetime) -> dict[str, Any]:
    """Return a conjunction's status, log and history, with each CDM that stands and each object."""
    body, history = (
        conjunction.model_dump(mode="json", exclude=_NOT_IN_THE_API),
        conjunction.history,
    )
    for shown, update in zip(body["history"], history, strict=True):
        names = (each.ephemeris_name for each in update.assessment.objects)
        shown["ephemerides"] = list(filter(is_ephemeris, names))
        shown["source"], shown["source_key"] = describe_source(update), key_of(source_of(update))
        shown["is_before_burn"] = bool(
            conjunction.burn and update.created < conjunction.burn.burn_time
        )
    standing = [cdm for cdm in conjunction.decision().standing if not cdm.outdated_by]
    return body | {
        "standing": [
            _standing(cdm, conjunction, rule, now) | {"is_deciding": cdm is standing[0]}
            for cdm in standing
        ],
        "object_info": [_object(info_on(each, history)) for each in conjunction.objects],
        "burn_object": default_burner(conjunction.objects, history, conjunction.actions),
        "pc_concern": rule.pc_concern,
    }


def _standing(
    cdm: CdmVerdict, conjunction: Conjunction, rule: PriorityRule, now: datetime
) -> dict[str, Any]:
    created, public = cdm.dating.created, cdm.version.public
    return {
        "update_id": cdm.result.id,
        "source": describe_source(cdm.version.first),
        "source_key": cdm.source_key,
        "level": cdm.level,
        "priority": rule.triage([cdm], conjunction.tca, now).priority,
        "pc": pc_of(cdm),
        "trend": conjunction.trend_of(cdm),
        "created": created and iso_time(created),
        "overdue_at": iso_time(overdue_at(cdm)),
        "is_what_if": cdm.is_what_if,
        "error": cdm.result.error,
        "assessment": _json_of(cdm.result.assessment),
        "public": public and _json_of(public.assessment),
    }


def _object(info: ObjectInfo) -> dict[str, Any]:
    contact = info.contact and info.contact.model_dump()
    return info._asdict() | {"can_burn": info.can_burn, "contact": contact}


def _json_of(assessment: Assessment) -> dict[str, Any]:
    return assessment.without_contacts().model_dump(mode="json")
