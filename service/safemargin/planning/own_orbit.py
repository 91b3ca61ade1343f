"""Puts an operator's own orbit in place of the public one in a satellite's passes."""

from collections.abc import Mapping
from datetime import datetime
from typing import Protocol

from safemargin.assessment import Policy, Report, flags
from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.cdm import PackedCdm
from safemargin.ephemeris.model import Ephemeris
from safemargin.planning.formatting import count_of
from safemargin.planning.passes import Pass, Scenario, count_passes, passes_of


class CheckedOrbit(Protocol):
    """A CDM with an operator's own data in it, and the outcome of the checks on that data."""

    @property
    def cdm(self) -> PackedCdm: ...

    @property
    def report(self) -> Report:
        """Return the assessment, at the level that the checks allow."""

    @property
    def failed(self) -> tuple[str, ...]:
        """Return the flags of the checks that failed."""

    @property
    def ephemerides(self) -> Mapping[str, Ephemeris]:
        """Return the ephemerides that were used, by designator."""


def use_own_orbits(
    scenario: Scenario,
    checked: Mapping[PackedCdm, CheckedOrbit],
    policy: Policy,
    settings: WhatIfSettings,
    now: datetime,
) -> Ephemeris | None:
    """Change the scenario to use the own orbit in each pass. `checked` is keyed by public CDM.

    Own data that fails a check may raise a level but not lower it. So the public CDM then stays,
    and a burn must clear the pass on both orbits.

    Return the satellite's ephemeris for the first pass that is not clear, or else for any pass.
    """
    designator, passes = scenario.object.designator, []
    doubted: dict[str, list[Pass]] = {}  # by the reason
    ephemerides: list[tuple[bool, Ephemeris]] = []
    for public in scenario.passes:
        result, counted = checked[public.cdm], [public]
        reasons = [f"{flags.BY_NAME[name].words} ({name})" for name in result.failed]
        if result.ephemerides:
            (own,) = passes_of([result.cdm], designator, policy, settings, now)
            if not reasons and result.report.level != own.before.level:
                reasons = [
                    f"it is held at {result.report.level} ({', '.join(result.report.reasons)})"
                ]
            counted = [public, own] if reasons else [own]
        if ephemeris := result.ephemerides.get(designator):
            ephemerides.append((all(one.is_clear for one in counted), ephemeris))
        for reason in reasons:
            doubted.setdefault(reason, []).append(public)
        passes += counted

    scenario.passes = sorted(passes, key=lambda one: one.tca)
    for reason, where in doubted.items():
        which = where[0] if len(where) == 1 else count_of(count_passes(where), "pass")
        scenario.notes.append(f"The public orbit still counts for {which}, since {reason}.")
    if doubted:
        scenario.add_doubt("the ephemeris failed a check, and cannot lower a level")
    if not ephemerides:
        scenario.notes.append("No ephemeris of this object was used: this is its public orbit.")
        return None
    scenario.notes.append("The plan uses the operator's own ephemeris.")
    return min(ephemerides, key=lambda item: item[0])[1]
