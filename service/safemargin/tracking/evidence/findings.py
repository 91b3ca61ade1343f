"""Works out what each CDM says, from its public result, its private ones and its corrections."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from safemargin.assessment import flags
from safemargin.assessment.model import Level, largest_pc
from safemargin.assessment.provenance import supersession
from safemargin.assessment.provenance.dating import Dating
from safemargin.assessment.provenance.identity import Source
from safemargin.tracking.evidence.identity import (
    Label,
    has_same_states,
    is_same_content,
    key_of,
    label_of,
    source_of,
)
from safemargin.tracking.evidence.update import Update, urgency

_OUTAGES = frozenset({"agent_timeout", "session_failed"})


@dataclass(slots=True)
class Version:
    """One content of a CDM, with its private results in their order of arrival."""

    public: Update | None  # It is None if the tracker never saw the public result.
    private: list[Update] = field(default_factory=list)
    withdrawal: Update | None = None

    @property
    def first(self) -> Update:
        """The public result, or the first private one if there is no public one."""
        return self.public or self.private[0]


@dataclass(slots=True, eq=False)
class CdmVerdict:
    """The level that one CDM supports, once all of its results and corrections are weighed."""

    level: Level
    result: Update  # The status shows this result's numbers.
    version: Version
    source: Source
    dating: Dating
    outdated_by: datetime | None = None  # A burn at this time has made its numbers out of date.

    @property
    def source_key(self) -> str:
        return key_of(self.source)

    @property
    def is_what_if(self) -> bool:
        return self.version.first.is_what_if

    @property
    def awaits_private(self) -> bool:
        """Return True if the service has promised a private result that has not come yet."""
        return self.version.first.is_private_owed and not self.version.private

    @property
    def pc(self) -> float:
        """The CDM's largest Pc. A private result without a Pc takes that of its public one."""
        pc = largest_pc(self.result.assessment, None)
        if pc is None:
            pc = largest_pc(self.version.first.assessment, None)
        return max(pc or 0.0, self.result.assessment.pc_stated or 0.0)

    @property
    def is_faulty(self) -> bool:
        """Return True if a field was left out, which may be the very one that made a concern."""
        has_fault = flags.FAULTY_FIELD.name in self.version.first.assessment.flags
        return has_fault and not self.is_withdrawn

    @property
    def is_withdrawn(self) -> bool:
        """Return True if the provider has withdrawn the CDM, and no private result outlasts it."""
        return self.result is self.version.withdrawal

    @property
    def is_unknown(self) -> bool:
        return self.level == "unknown"

    @property
    def is_assessed(self) -> bool:
        """Return False if all that we have of the CDM is a private result that cannot decide."""
        return self.version.public is not None or self.is_private_answer

    @property
    def may_lower(self) -> bool:
        return self.is_assessed and supersession.may_lower(self)

    @property
    def is_private_answer(self) -> bool:
        return self.result.is_private and is_sound_answer(self.result, self.version.public)


def findings_in(history: Sequence[Update]) -> list[CdmVerdict]:
    """Return one finding for each CDM in a history, and one for each rejection."""
    by_label: dict[Label | str, list[Update]] = defaultdict(list)
    for update in history:
        by_label[update.id if update.error else label_of(update)].append(update)
    findings = [finding for updates in by_label.values() for finding in _findings_of(updates)]
    for finding in findings:
        if lone := _lowering_lone_answer(finding, history):
            finding.level, finding.result = lone.assessment.level, lone
    return findings


def _lowering_lone_answer(finding: CdmVerdict, history: Sequence[Update]) -> Update | None:
    """Return a CDM's last result if one agent gave it alone, and it lowers the public level.

    The service lets such an answer do that if it passed the checks. It has not seen the other
    operator's data, so it cannot end a private concern, whichever CDM of the pass that was for.
    """
    public, results = finding.version.public, finding.version.private
    if not (public and results) or finding.version.withdrawal:
        return None
    lone, shared = results[-1].assessment, public.assessment
    if (
        not is_lone_answer(results[-1])
        or urgency(lone.level) >= urgency(shared.level)
        or lone.hard_body_radius_m < shared.hard_body_radius_m
    ):
        return None
    for result in reversed(history):
        if result.is_private and is_answer(result) and not result.is_what_if:
            if result.assessment.level == "concern":
                if "public_level" not in result.assessment.reasons:
                    return None
            elif is_sound_answer(result, None):
                break  # This answer had all the data, and ended any concern before it.
    return results[-1]


def _findings_of(updates: Sequence[Update]) -> Iterable[CdmVerdict]:
    """Judge the updates with one label. They are one CDM, unless an id was used twice."""
    versions, arrived = _versions_of(updates), min([update.arrived for update in updates])
    if len(versions) == 1:
        return [_finding_of(versions[0], arrived)]
    by_source: dict[tuple[Source, bool], list[CdmVerdict]] = defaultdict(list)
    for version in versions:
        finding = _finding_of(version, arrived)
        by_source[finding.source, finding.is_what_if].append(finding)
    return map(_corrected, by_source.values())


def _finding_of(version: Version, arrived: datetime) -> CdmVerdict:
    """Judge one version of a CDM from its results, and from its withdrawal if it has one."""
    first, (level, result) = version.first, _public_or_private(version)
    is_known_only_privately = level == "concern" and first.assessment.level != "concern"
    if version.withdrawal and not is_known_only_privately:
        # A withdrawal ends a concern, but it brings no numbers that would show the pass clear.
        level = "clear" if level == first.assessment.level == "clear" else "watch"
        result = version.withdrawal
    dating = Dating(first.assessment.created, arrived, first.assessment.tca)
    return CdmVerdict(level, result, version, source_of(first), dating)


def _versions_of(updates: Sequence[Update]) -> list[Version]:
    """Group one label's updates by content, since a private result covers no correction."""
    versions = [Version(u) for u in updates if not (u.is_private or u.is_withdrawn)]
    for withdrawal in (update for update in updates if update.is_withdrawn):
        withdrawn = [version for version in versions if is_same_content(version.first, withdrawal)]
        for version in withdrawn:
            version.withdrawal = withdrawal
        if not withdrawn:
            versions.append(Version(withdrawal, withdrawal=withdrawal))
    publics_so_far = 0
    for update in updates:
        if not update.is_private:
            publics_so_far += not update.is_withdrawn
            continue
        digest = update.cdm_digest
        owners = [v for v in versions if digest and v.first.cdm_digest == digest]
        owners = owners or _owner_without_digest(update, versions[: publics_so_far or 1])
        for owner in owners:
            owner.private.append(update)
        if not owners:
            versions.append(Version(None, [update]))
    return versions


def _owner_without_digest(result: Update, earlier: Sequence[Version]) -> list[Version]:
    """Find the version that a result from release 0.1 is about, by its states and its order."""
    possible = [v for v in earlier if not (result.cdm_digest and v.first.cdm_digest)]
    alike = [v for v in possible if has_same_states(v.first, result)] or possible
    return [version for version in alike if not version.private][:1] or alike[-1:]


def _public_or_private(version: Version) -> tuple[Level, Update]:
    """Return a version's level, and the result that gives it.

    The latest private result that passed its checks decides. Any other can only raise the level.
    """
    public = version.public
    level, shown = (public.assessment.level, public) if public else (None, version.first)
    for result in version.private:
        if is_sound_answer(result, public):
            level, shown = result.assessment.level, result
            continue
        claims: list[tuple[Level, Update]] = []
        if public and not _OUTAGES.intersection(result.assessment.reasons):
            claims.append((public.assessment.level, public))  # This voids the earlier answer.
        if is_answer(result):
            claims.append((result.assessment.level, result))
            # A missing peer casts no doubt on a pass that the public result and one agent clear.
            if not (public and is_lone_answer(result)):
                claims.append(("watch", result))
        for claimed, claimant in claims:
            if level is None or urgency(claimed) > urgency(level):
                level, shown = claimed, claimant
    return level or "unknown", shown


def is_answer(result: Update) -> bool:
    """Return True if a private session gave a result. A sealed one has a level but no margins."""
    assessment = result.assessment
    if flags.SEALED.name in assessment.flags:
        return assessment.level != "unknown"
    return any(margins.tca_m is not None for margins in assessment.margins)


def is_lone_answer(result: Update) -> bool:
    """Return True if one agent gave a private result while the other operator's was missing."""
    return flags.PEER_MISSING.name in result.assessment.flags


def is_sound_answer(result: Update, public: Update | None) -> bool:
    """Return True if a private result may replace the public one.

    A result for a smaller radius is out of date, since the service's radii have been changed.
    """
    radius_m = public.assessment.hard_body_radius_m if public else 0.0
    return (
        is_answer(result)
        and not flags.failed_checks(result.assessment.flags)
        and result.assessment.hard_body_radius_m >= radius_m
    )


def _corrected(versions: Sequence[CdmVerdict]) -> CdmVerdict:
    """Return the version of a CDM that stands, given its versions in their order of arrival."""
    telling = [v for v in versions if not (v.level == "unknown" and _is_cut(v, versions))]
    telling = telling or list(versions)
    standing = telling[0]
    for position, later in enumerate(telling[1:], 1):
        rise = urgency(later.level) - urgency(standing.level)
        if rise <= 0 and _is_cut(later, versions):
            continue
        if rise >= 0 or _corrects(later, standing, telling[:position]):
            standing = later
    return standing


def _corrects(later: CdmVerdict, standing: CdmVerdict, earlier: Sequence[CdmVerdict]) -> bool:
    """Return True if a later version with a lower level is a true correction of the CDM."""
    public = later.version.public
    if not (public and public.assessment.message_id) or later.dating.is_misdated:
        return False
    # The same numbers in other bytes are only a repeat, and must not undo a correction.
    is_echo = public.assessment != standing.version.first.assessment and any(
        _says_the_same(public, version.version.first) for version in earlier
    )
    is_as_informed = later.is_private_answer or not standing.result.is_private
    return later.may_lower and is_as_informed and not is_echo


def _says_the_same(first: Update, second: Update) -> bool:
    """Return True if two assessments agree, apart from their objects' order and names."""
    one, other = first.assessment, second.assessment
    margins_m = (each.deciding_margins.encounter_m or 0.0 for each in (one, other))
    return (
        has_same_states(first, second)
        and (one.level, one.pc_stated) == (other.level, other.pc_stated)
        and math.isclose(one.hard_body_radius_m, other.hard_body_radius_m)
        and math.isclose(*margins_m, abs_tol=0.01)
    )


def _is_cut(finding: CdmVerdict, versions: Sequence[CdmVerdict]) -> bool:
    """Return True if another version has the same states, and data that this one has lost."""
    own = finding.version.first
    others = (other.version.first for other in versions)
    return any(
        has_same_states(own, other) and (_lacks(own) - _lacks(other) or _lost_radius(own, other))
        for other in others
    )


def _lacks(update: Update) -> set[str]:
    """Name the inputs and the results that an assessment is without."""
    assessment = update.assessment
    absences = {flags.MISSING_COVARIANCE.name, flags.ASSUMED_RADIUS.name}
    unset = {name for name in ("curved", "pc_stated") if getattr(assessment, name) is None}
    return absences.intersection(assessment.flags) | unset


def _lost_radius(update: Update, other: Update) -> bool:
    """Return True if a copy has a smaller radius because it lost the field that gave one.

    A true correction gives another number in the same field.
    """
    own, whole = update.assessment, other.assessment
    is_assessed_again = update.cdm_digest and update.cdm_digest == other.cdm_digest
    return (
        own.hard_body_radius_m < whole.hard_body_radius_m
        and not is_assessed_again
        and (
            own.hard_body_radius_source != whole.hard_body_radius_source
            or flags.ASSUMED_RADIUS.name in own.flags
        )
    )
