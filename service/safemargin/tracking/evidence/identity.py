"""Tells whether two updates are about the same pass, the same source or the same CDM."""

from datetime import datetime
from typing import NamedTuple

from safemargin.assessment.provenance.identity import Source, is_ephemeris, is_one_pass
from safemargin.tracking.evidence.update import Update


def is_same_pass(first: Update, second: Update) -> bool:
    """Return True if two updates about one pair are about one pass. A rejection goes by time."""
    is_rejected = bool(first.error or second.error)
    return is_one_pass(first.assessment, second.assessment, by_time_alone=is_rejected)


def source_of(update: Update) -> Source:
    return Source.of(update.assessment, is_partial=bool(update.error), tag=update.source_tag)


def key_of(source: Source) -> str:
    """Return the text under which a source is stored."""
    return "|".join(map(str, source))


def describe_source(update: Update) -> str:
    """Say in words who made a CDM, and from what data."""
    return f"{originator_of(update)}, from {basis_of(update)}"


def originator_of(update: Update) -> str:
    return update.assessment.originator or "an unnamed originator"


def basis_of(update: Update) -> str:
    """Say in words what data a CDM was made from."""
    bodies = update.assessment.objects
    owners = [body.designator for body in bodies if is_ephemeris(body.ephemeris_name)]
    basis = f"the ephemeris of {' and '.join(owners)}" if owners else "its own tracking"
    return f"{basis} ({update.source_tag})" if update.source_tag else basis


class Label(NamedTuple):
    """The fields that identify a CDM. A correction keeps them, and changes the content."""

    originator: str
    message_id: str | None
    created: datetime | None


def label_of(update: Update) -> Label:
    assessment = update.assessment
    originator = (assessment.originator or "").casefold()
    return Label(originator, assessment.message_id, assessment.created)


def has_same_states(first: Update, second: Update) -> bool:
    one, other = first.assessment, second.assessment
    return (
        one.tca == other.tca
        and one.miss_distance_m == other.miss_distance_m
        and one.relative_speed_m_s == other.relative_speed_m_s
    )


def is_same_content(first: Update, second: Update) -> bool:
    """Return True if two updates with one label are about the same text from the same feed."""
    if first.source_tag != second.source_tag:
        return False
    if first.cdm_digest and second.cdm_digest:
        return first.cdm_digest == second.cdm_digest
    return has_same_states(first, second)  # Release 0.1 gave no digests.
