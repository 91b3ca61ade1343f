"""Picks the CDMs that count for a satellite's plan, and notes what was left out."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime

from safemargin.assessment import Policy
from safemargin.assessment.provenance.identity import is_one_pass
from safemargin.assessment.provenance.missing_covariance import yields_to
from safemargin.assessment.provenance.supersession import not_superseded
from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.cdm import PackedCdm, Rejection
from safemargin.cdm.keys import SUMMARY_PROBLEM
from safemargin.cdm.message import normal_designator
from safemargin.planning.formatting import count_of
from safemargin.planning.passes import Pass, Scenario, conjunctions, drop_out_of_reach, passes_of


def scenarios_of(
    outcomes: Iterable[PackedCdm | Rejection],
    designator: str | None,
    policy: Policy,
    settings: WhatIfSettings,
    now: datetime,
) -> list[Scenario]:
    """Return the scenario of the designated object, or else one for each OBJECT1.

    Raises ValueError if no CDM names the designated object.
    """
    outcomes = list(outcomes)
    rejections = [outcome for outcome in outcomes if isinstance(outcome, Rejection)]
    cdms = list(dict.fromkeys(outcome for outcome in outcomes if isinstance(outcome, PackedCdm)))
    by_object = defaultdict(list)
    for cdm in cdms:
        for name in set(cdm.designators):
            by_object[name].append(cdm)
    wanted = list(dict.fromkeys(cdm.designators[0] for cdm in cdms))
    if designator is not None and cdms:
        if normal_designator(designator) not in by_object:
            some = ", ".join(wanted[:5]) + (", …" if len(wanted) > 5 else "")
            raise ValueError(f"no CDM names the object {designator}; OBJECT1 is {some}")
        wanted = [normal_designator(designator)]

    scenarios = []
    for name in wanted:
        passes = passes_of(by_object[name], name, policy, settings, now)
        scenario = Scenario(passes[0].before.objects[passes[0].own], passes)
        _drop_what_ifs(scenario, settings)
        _drop_superseded(scenario)
        drop_out_of_reach(scenario, now)
        _count_unread(scenario, rejections)
        scenarios.append(scenario)
    return scenarios


def _drop_what_ifs(scenario: Scenario, settings: WhatIfSettings) -> None:
    """Leave out the CDMs about what-if ephemerides.

    The satellite's own what-if is another orbit. The other object's is still a threat, until a real
    CDM covers that pass.
    """

    def is_what_if(one: Pass, side: int) -> bool:
        return settings.is_what_if(one.cdm.objects[side].ephemeris_name)

    kept = [one for one in scenario.passes if not is_what_if(one, one.own)]
    if not kept:
        scenario.notes.append(
            "Every CDM is about a what-if ephemeris, so the plan is a what-if too."
        )
        return
    for near in list(conjunctions(kept)):
        real = [one for one in near if not is_what_if(one, 1 - one.own)]
        for one in near:
            if one not in real and any(is_one_pass(one.before, other.before) for other in real):
                kept.remove(one)
    if left_out := len(scenario.passes) - len(kept):
        scenario.notes.append(f"Left out: {count_of(left_out, 'CDM')} about a what-if ephemeris.")
    if risky := sum(is_what_if(one, one.own) and not one.is_clear for one in scenario.passes):
        scenario.notes.append(
            f"Not clear: {count_of(risky, 'CDM')} about this object's own what-if. If that is the "
            "screening of this burn, choose another."
        )
    if counted := sum(is_what_if(one, 1 - one.own) for one in kept):
        scenario.notes.append(
            f"Counted: {count_of(counted, 'CDM')} about another object's what-if, with no real one."
        )
    scenario.passes = kept


def _are_comparable(new: Pass, old: Pass) -> bool:
    """Return True for two real CDMs of one pass. Each what-if is another trajectory."""
    return not (new.is_what_if or old.is_what_if) and is_one_pass(new.before, old.before)


def _counted(cdms: Sequence[Pass], notes: list[str]) -> list[Pass]:
    """Return the CDMs of one conjunction that a burn must clear, which are those that stand."""
    counted = [
        one
        for one in not_superseded(cdms, _are_comparable)
        if not any(
            _are_comparable(other, one)
            and yields_to(one.before, one.dating, other.before, other.dating)
            for other in (cdms if one.is_unknown else ())
        )
    ]
    for concern in [one for one in counted if one.before.level == "concern" and one.is_usable]:
        rivals = [
            one for one in counted if one is not concern and is_one_pass(one.before, concern.before)
        ]
        if lost := [one for one in rivals if not one.is_usable and one.source == concern.source]:
            counted = [one for one in counted if one not in lost]
            notes.append(f"Another CDM for {concern} cannot be used, so the concern counts.")
        others = (one for one in rivals if one.source != concern.source)
        if any(one.dating.is_surely_after(concern.dating) for one in others):
            notes.append(
                f"The concern from {concern.cdm.originator or 'an unnamed originator'} for "
                f"{concern} counts too, since the newer CDM is from another source."
            )
    return counted


def _drop_superseded(scenario: Scenario) -> None:
    """Leave out the CDMs that a newer one from the same source replaces."""
    kept = [one for near in conjunctions(scenario.passes) for one in _counted(near, scenario.notes)]
    if older := len(scenario.passes) - len(kept):
        scenario.notes.append(f"Left out: {count_of(older, 'CDM')} for a pass that another covers.")
    scenario.passes = sorted(kept, key=lambda one: one.tca)


def _count_unread(scenario: Scenario, rejections: Sequence[Rejection]) -> None:
    """Count the rejected messages that may have been about a pass of this satellite."""
    unread = 0
    for rejection in rejections:
        named = rejection.designators or (None,)
        may_be_ours = None in named or scenario.object.designator in named
        is_of_a_pass = rejection.cause != "not_a_cdm" or rejection.error.endswith(SUMMARY_PROBLEM)
        unread += may_be_ours and is_of_a_pass
    if unread:
        scenario.doubt = (
            f"{count_of(unread, 'message')} could not be read, so a pass may be missing or out of "
            "date"
        )
