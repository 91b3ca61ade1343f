"""Describes a satellite's passes as the planner sees them, one at a time and as a scenario."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from safemargin.assessment import Assessment, Level, Policy, assess_batch, flags
from safemargin.assessment.curves import curved_results
from safemargin.assessment.model import SAME_CONJUNCTION, ObjectName
from safemargin.assessment.provenance.dating import Dating
from safemargin.assessment.provenance.identity import Source
from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.assessment.radii import with_policy_radius
from safemargin.cdm import PackedCdm
from safemargin.cdm.message import rows_of
from safemargin.geometry.algebra import Floats
from safemargin.orbits.propagation import period_s, rtn_rows
from safemargin.planning.formatting import count_of, utc

HORIZON = timedelta(days=10)  # about as far ahead as anyone screens
BODIES = ("first", "second")
_TAIL = 6.0  # sigmas along the relative track within which a pass is taken to lie


@dataclass(frozen=True, eq=False)
class Pass:
    """Holds one CDM and its assessment, as seen from the object that burns."""

    cdm: PackedCdm
    own: int  # the index of that object in the CDM, 0 or 1
    before: Assessment  # without any burn
    why_no_curve: str | None  # why the curved orbits give no result, as a verdict's reason
    dating: Dating
    is_what_if: bool  # whether either object's ephemeris is a what-if

    def __str__(self) -> str:
        return f"the pass with {self.before.objects[1 - self.own]} at {utc(self.tca)}"

    @property
    def tca(self) -> datetime:
        return self.cdm.tca

    @property
    def is_clear(self) -> bool:
        return self.before.level == "clear"

    @property
    def is_unknown(self) -> bool:
        return self.before.level == "unknown"

    @property
    def is_faulty(self) -> bool:
        return flags.FAULTY_FIELD.name in self.before.flags

    @cached_property
    def source(self) -> Source:
        return Source.of(self.before)

    @property
    def is_usable(self) -> bool:
        """Return True if the CDM has margins. A stated Pc makes a concern even without them."""
        return self.before.margins[0].tca_m is not None

    @property
    def is_slow(self) -> bool:
        """Return True if the objects stay near each other for a good part of an orbit."""
        curved = self.before.curved
        return curved.method == "scan" if curved else flags.SLOW_ENCOUNTER.name in self.before.flags

    @cached_property
    def lasting_flags(self) -> tuple[str, ...]:
        """Return the flags that forbid `clear` however far a burn moves the object."""
        passing = flags.CURVED_UNCERTAINTY | flags.UNCONVERGED
        if self.why_no_curve in (None, "curve_unsettled"):  # it may settle after a burn
            passing |= flags.SLOW_ENCOUNTER
        return flags.names_of(flags.named(*self.before.flags) & flags.FORBIDS_CLEAR & ~passing)

    def is_cleared_by(self, level: Level, reasons: Sequence[str]) -> bool:
        """Return True if this verdict is the best that a burn can give the pass.

        Only a best-effort plan flies a pass with lasting flags, and it accepts a `watch` for those.
        """
        if level != "watch":
            return level == "clear"
        return {*self.lasting_flags, self.why_no_curve}.issuperset(reasons)

    @cached_property
    def states(self) -> Floats:
        """Return each object's position and inertial velocity at TCA, with shape (2, 2, 3)."""
        bodies = rows_of([self.cdm])[0][list(BODIES)]
        return np.array([[body["position_m"], body["inertial_velocity_m_s"]] for body in bodies])

    @cached_property
    def covariances_rtn_m2(self) -> Floats:
        """Return each object's position covariance in its own RTN axes, with shape (2, 3, 3)."""
        terms = np.array(
            [body["covariance_rtn_m2"] for body in rows_of([self.cdm])[0][list(BODIES)]]
        )
        return terms[:, [[0, 1, 3], [1, 2, 4], [3, 4, 5]]]

    @cached_property
    def period_s(self) -> float:
        return period_s(self.states[self.own])

    @cached_property
    def reach(self) -> timedelta:
        """Return how long before and after TCA a collision could happen."""
        if self.is_slow:
            return timedelta(seconds=self.period_s / 2)
        speed_m_s, curved = max(self.before.relative_speed_m_s, 1e-9), self.before.curved
        tracks = rtn_rows(self.states) @ (self.states[1, 1] - self.states[0, 1]) / speed_m_s
        variances_m2 = np.einsum("ni,nij,nj->n", tracks, self.covariances_rtn_m2, tracks)
        length_m = self.before.hard_body_radius_m + _TAIL * float(np.sqrt(abs(variances_m2)).sum())
        reach_s = max(length_m / speed_m_s, abs(curved.offset_s) if curved else 0.0)
        return timedelta(seconds=min(reach_s, self.period_s / 2))


@dataclass
class Scenario:
    """A satellite, the passes to plan for in order of TCA, and notes on those left out."""

    object: ObjectName
    passes: list[Pass]
    notes: list[str] = field(default_factory=list)
    doubt: str | None = None  # why these passes may not be the whole truth, as a clause

    def add_doubt(self, clause: str) -> None:
        self.doubt = f"{self.doubt}, and {clause}" if self.doubt else clause


def passes_of(
    cdms: Sequence[PackedCdm],
    designator: str,
    policy: Policy,
    settings: WhatIfSettings,
    now: datetime,
) -> list[Pass]:
    """Assess CDMs that all name the designated object, and return them in order of TCA."""
    passes = []
    for cdm, report in zip(cdms, assess_batch(cdms, policy).reports, strict=True):
        curve = (
            report.curved or curved_results(rows_of([with_policy_radius(cdm, policy)]), policy)[0]
        )
        passes.append(
            Pass(
                cdm=cdm,
                own=cdm.designators.index(designator),
                before=report.as_model().without_contacts(),
                why_no_curve=curve if isinstance(curve, str) else None,
                dating=Dating(cdm.created, now, cdm.tca),
                is_what_if=any(settings.is_what_if(body.ephemeris_name) for body in cdm.objects),
            )
        )
    return sorted(passes, key=lambda one: one.tca)


def conjunctions(passes: Sequence[Pass]) -> Iterator[list[Pass]]:
    """Group passes, given in order of TCA, by the other object and a nearby TCA."""
    by_other: dict[str, list[list[Pass]]] = defaultdict(list)
    for one in passes:
        groups = by_other[one.cdm.designators[1 - one.own]]
        if not groups or one.tca - groups[-1][0].tca > SAME_CONJUNCTION:
            groups.append([])
        groups[-1].append(one)
    for groups in by_other.values():
        yield from groups


def count_passes(cdms: Sequence[Pass]) -> int:
    """Return how many passes these CDMs are about. Several sources may each have one for a pass."""
    return sum(1 for _ in conjunctions(cdms))


def drop_out_of_reach(scenario: Scenario, now: datetime) -> None:
    """Leave out the passes that are over, and those too far off for the same burn."""
    ahead = [one for one in scenario.passes if one.tca > now]
    if not ahead:
        scenario.notes.append("Every pass is over, so this shows what could have been done.")
    elif over := len(scenario.passes) - len(ahead):
        scenario.notes.append(f"Left out: {count_of(over, 'pass')} already over.")
        scenario.passes = ahead
    first = next((one for one in scenario.passes if not one.is_clear), None)
    if first is not None:
        near = [one for one in scenario.passes if abs(one.tca - first.tca) <= HORIZON]
        if far := [one for one in scenario.passes if abs(one.tca - first.tca) > HORIZON]:
            not_clear = sum(not one.is_clear for one in far)
            scenario.notes.append(
                f"Left out: {count_of(len(far), 'pass')} ({not_clear} not clear) over "
                f"{HORIZON.days} days from the first that is not clear. Plan for those apart."
            )
        scenario.passes = near
