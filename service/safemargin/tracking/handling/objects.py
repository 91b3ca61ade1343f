"""Gathers what a conjunction's CDMs say about its two objects, and tells which of them burns."""

from collections.abc import Sequence

from pydantic import Field

from safemargin.assessment.model import Assessment, Contact, Frozen, ObjectDetails, ObjectName
from safemargin.assessment.provenance.identity import has_placeholder
from safemargin.tracking.evidence.update import Update
from safemargin.tracking.handling.actions import Action

_CANNOT_BURN = ("DEBRIS", "ROCKET BODY")


class ObjectInfo(Frozen):
    """The newest of each thing that any CDM has said about one object."""

    designator: str
    name: str | None
    object_type: str | None
    is_maneuverable: bool | None
    can_burn: bool = Field(description="False for debris, a rocket body or an unidentified object.")
    contact: Contact | None = Field(description="This is personal data.")


def details_in(assessment: Assessment, designator: str) -> ObjectDetails:
    """Return what one CDM says about one of its objects."""
    side = assessment.objects[0].designator != designator
    return assessment.object_details[side] if assessment.object_details else ObjectDetails()


def info_on(body: ObjectName, history: Sequence[Update]) -> ObjectInfo:
    """Gather what a history says about one object. A later CDM overrides what it states."""
    object_type = is_maneuverable = contact = None
    for assessment in (update.assessment for update in history):
        side = assessment.objects[0].designator != body.designator
        details = details_in(assessment, body.designator)
        object_type = details.object_type or object_type
        if details.is_maneuverable is not None:
            is_maneuverable = details.is_maneuverable
        contact = (assessment.contacts and assessment.contacts[side]) or contact
    return ObjectInfo(
        designator=body.designator,
        name=body.name,
        object_type=object_type,
        is_maneuverable=is_maneuverable,
        can_burn=not (has_placeholder(body.designator) or object_type in _CANNOT_BURN),
        contact=contact,
    )


def default_burner(
    objects: Sequence[ObjectName], history: Sequence[Update], actions: Sequence[Action]
) -> str | None:
    """Return the designator that a burn is of unless a user names one, or None if it is in doubt.

    Providers put their customer's satellite first, so that is the default where both can burn.
    """
    if named := [action.object for action in actions if action.object]:
        return named[-1]
    able = {body.designator for body in objects if info_on(body, history).can_burn}
    if len(able) != 1:
        able = {update.assessment.objects[0].designator for update in history}
    return able.pop() if len(able) == 1 else None
