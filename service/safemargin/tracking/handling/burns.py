"""Works out which CDMs a burn has made out of date, and when a planned burn is overdue.

A burn is applied on top of a decision, and removes nothing from the history. So a burn that was
marked by mistake can be taken back, and the CDMs that it outdated stand again.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from pydantic import Field

from safemargin.assessment.model import Frozen, ObjectName, Time
from safemargin.assessment.provenance.dating import Dating
from safemargin.tracking.evidence.findings import CdmVerdict, is_answer
from safemargin.tracking.evidence.precedence import Decision
from safemargin.tracking.handling.actions import Action
from safemargin.tracking.handling.objects import details_in

_TIME_TO_MARK = timedelta(hours=1)  # A user gets this long after a burn to mark it as done.
_UNDATED_BURN_LEAD = timedelta(hours=6)  # It places a burn that was planned without a time.


class Burn(Frozen):
    """A burn that a user has marked as done, on this conjunction or another of the satellite's."""

    id: str = Field(description="The id of the action that marked it.")
    object: str = Field(description="The designator of the object that burned.")
    burn_time: Time
    marked_at: Time
    is_own: bool = Field(description="False if it was marked on another pass of the satellite.")


def burns_elsewhere(burns: Iterable[Burn], objects: Sequence[ObjectName]) -> list[Burn]:
    """Return the burns of these objects, as another of their passes records them."""
    designators = [body.designator for body in objects]
    return [b.model_copy(update={"is_own": False}) for b in burns if b.object in designators]


def planned_burn_overdue_at(actions: Sequence[Action], tca: datetime) -> datetime:
    """Return when the log's last planned burn should have been marked as done.

    That is never later than halfway from the burn to the TCA, so that there is still time to act.
    """
    plan = next(action for action in reversed(actions) if action.action == "burn_planned")
    expected = max(plan.burn_time or tca - _UNDATED_BURN_LEAD, plan.at)
    return expected + min(_TIME_TO_MARK, (tca - expected) / 2)


def after_burns(decision: Decision, burns: Sequence[Burn]) -> Decision:
    """Return a decision without the CDMs that show an orbit which the satellite has left.

    If no other CDM stands, the most urgent of those remains as an `unknown`.
    """
    if not burns:
        return decision
    standing, outdated = [], []
    for finding in decision.standing:
        if times := [burn.burn_time for burn in burns if _outdates(burn, finding)]:
            outdated.append(replace(finding, level="unknown", outdated_by=max(times)))
        else:
            standing.append(finding)
    return decision._replace(standing=standing or outdated[:1])


def note_on_burns(decision: Decision, burns: Sequence[Burn]) -> str | None:
    """Warn if the deciding CDM stands although it may not show the newest burn."""
    deciding = decision.deciding
    assessment, created = deciding.version.first.assessment, deciding.dating.created
    burns = [burn for burn in burns if burn.burn_time < assessment.tca]
    if not burns or deciding.outdated_by or deciding.is_withdrawn:
        return None
    burn = max(burns, key=lambda burn: burn.burn_time)
    the_burn = f"the burn of {burn.object} at {minute_of(burn.burn_time)}"
    from_tracking = is_from_tracking(deciding, burn.object)
    if _is_made_before(deciding, burn):
        if not from_tracking:
            return f"This CDM is older than {the_burn}, so it holds only if its ephemeris has that."
        if burn.is_own:
            return f"This CDM is older than {the_burn}, but a later private result is a concern."
        return f"This CDM is older than {the_burn}, which was marked on another pass."
    observed = details_in(assessment, burn.object).last_observation
    if from_tracking and any(time and time < burn.burn_time for time in (observed, created)):
        return f"This CDM has no observation since {the_burn}, so it may not show it."
    return None


def minute_of(time: datetime) -> str:
    """Write a time in UTC to the minute, as posts and notes show it."""
    return f"{time:%Y-%m-%d %H:%M} UTC"


def _outdates(burn: Burn, finding: CdmVerdict) -> bool:
    """Return True if a CDM no longer stands after a burn. Where that is in doubt, the worse holds.

    A good result needs to be surely newer than the burn. A bad one is ended only if it is surely
    older, and only on the pass for which a user marked the burn.
    """
    if burn.burn_time >= finding.result.assessment.tca:
        return False
    if not is_from_tracking(finding, burn.object):
        return False
    if finding.is_withdrawn and finding.level == "watch":
        return False  # The provider has taken its numbers back already.
    is_older, created = _is_made_before(finding, burn), finding.dating.created
    if finding.level in ("concern", "unknown"):
        return burn.is_own and is_older and not _has_private_concern_since(finding, burn)
    return is_older or finding.dating.is_misdated or created is None or created < burn.burn_time


def is_from_tracking(finding: CdmVerdict, designator: str) -> bool:
    """Return True if the object's state is known to come from tracking, not from an ephemeris."""
    is_first = designator == min(body.designator for body in finding.result.assessment.objects)
    source = finding.source
    return (source.first_has_ephemeris if is_first else source.second_has_ephemeris) is False


def _is_made_before(finding: CdmVerdict, burn: Burn) -> bool:
    """Return True only if a CDM was certainly made before a burn, and before it was marked."""
    burned = Dating(burn.burn_time, burn.marked_at, finding.result.assessment.tca)
    if not burned.is_simulated:
        burned = Dating(min(burn.burn_time, burn.marked_at), burn.marked_at, burn.burn_time)
    return burned.is_surely_after(finding.dating)


def _has_private_concern_since(finding: CdmVerdict, burn: Burn) -> bool:
    """Return True if an operator's own data has shown a concern since the burn."""
    results = [result for result in finding.version.private if is_answer(result)]
    if not results or finding.level != "concern":
        return False
    last = results[-1]
    return (
        last.assessment.level == "concern"
        and "public_level" not in last.assessment.reasons
        and (last.session_time or last.arrived) > min(burn.burn_time, burn.marked_at)
    )
