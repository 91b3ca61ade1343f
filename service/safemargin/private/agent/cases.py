"""Puts an operator's own state and covariance into a public CDM, and runs the checks on them."""

import logging
import math
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from safemargin.cdm import Cdm, CdmObject
from safemargin.ephemeris import approach
from safemargin.ephemeris.model import Ephemeris
from safemargin.ephemeris.times import utc_of
from safemargin.private import checks
from safemargin.private.agent.records import ChosenRecord, OwnRecords
from safemargin.private.burns import is_smooth_join
from safemargin.private.keys import Identity
from safemargin.private.protocol.messages import AgentFlag, Failure
from safemargin.text import printable

log = logging.getLogger(__name__)

# An own CDM whose TCA is farther than this from the public one is about another prediction.
LONGEST_MOVE_S = 0.5
SAME_STATE_M = 1.0
_COVARIANCE = (
    "covariance_rtn_m2",
    "velocity_covariance_rtn",
    "covariance_is_default",
    "drag_error_rtn_m",
)
# These flags rest on dates and frames, so a sealed session may name them.
_NAMEABLE: set[AgentFlag] = {"stale_record", "public_state", "no_earth_orientation"}


class Case(NamedTuple):
    """Holds a pass for an agent to solve: the public CDM, and a copy with the own data in it."""

    public: Cdm
    precise: Cdm  # With a peer it is at the public TCA, and alone at its own closest approach.
    sides: tuple[int, ...]  # the objects whose ellipsoids this agent answers for
    flags: tuple[AgentFlag, ...] = ()  # the checks that failed
    secret_flags: frozenset[AgentFlag] = frozenset()  # those that tell of a state or covariance
    state_difference_m: float | None = None  # given with the flag `state_disagrees`


def cases_for(
    cdms: Sequence[Cdm], identity: Identity, peer: str | None, records: OwnRecords
) -> list[Case | Failure]:
    """Return the case for each CDM of a session, or the reason why this agent has none."""
    owners = identity.registry.owners

    def own_designators(place: int) -> list[str]:
        designators = (body.designator for body in cdms[place].objects)
        return sorted(item for item in designators if owners.get(item) == identity.name)

    # Object by object, so that a fleet's files are each read once.
    order = sorted(range(len(cdms)), key=own_designators)
    cases = {place: _case_for(cdms[place], identity, peer, records) for place in order}
    if flagged := [case for case in cases.values() if isinstance(case, Case) and case.flags]:
        _log_failed_checks(flagged)
    return [cases[place] for place in range(len(cdms))]


def _log_failed_checks(cases: Sequence[Case]) -> None:
    """Tell the operator which checks failed, since a sealed result will not."""
    log.warning(
        "Our data cannot lower the level of %d CDMs. The first is %s at %s: %s. "
        "`safemargin assess --ephemeris` says more.",
        len(cases),
        printable(" and ".join(body.designator for body in cases[0].public.objects)),
        f"{cases[0].public.tca:%Y-%m-%d %H:%M:%S}",
        ", ".join(cases[0].flags),
    )


def _case_for(
    public: Cdm, identity: Identity, peer: str | None, records: OwnRecords
) -> Case | Failure:
    owners = [identity.registry.owners.get(body.designator) for body in public.objects]
    if identity.name not in owners or (peer and peer not in owners):
        return "agent_declined"
    builder = CaseBuilder(public, records)
    for side, owner in enumerate(owners):
        if owner == identity.name:
            if not (choice := records.choose(public, side)):
                return "no_matching_record"
            builder.put_own(side, choice)
        elif not peer and checks.covariance_fault(public.objects[side]):
            builder.borrow_covariance(side, records.choose(public, side, cdms_only=True))
    case = builder.with_peer(owners.index(identity.name)) if peer else builder.alone()
    faults = (checks.covariance_fault(case.precise.objects[side]) for side in case.sides)
    return next(filter(None, faults), case)


class CaseBuilder:
    """Builds a `Case` from a public CDM, one own object at a time."""

    def __init__(self, public: Cdm, records: OwnRecords) -> None:
        self._public, self._settings, self._earth = public, records.settings, records.cache.earth
        self._bodies = list(public.objects)
        self.ephemerides: dict[int, Ephemeris] = {}  # those in use, by side
        self._flags: set[AgentFlag] = set()
        self._is_contradicted = False
        self._differences_m: list[float] = []

    def put_own(self, side: int, choice: ChosenRecord) -> None:
        """Replace one object's public state and covariance with those of the chosen record."""
        public = self._public.objects[side]
        self._is_contradicted |= choice.is_contradicted
        if choice.is_stale or choice.is_contradicted:
            self._flags.add("stale_record")
        if isinstance(choice.content, Ephemeris):
            self.ephemerides[side] = choice.content
            own = self._from_ephemeris(side, self._public.tca)
        else:
            own = moved(_same_object(choice.content, public), choice.content, self._public)
        if own is None:  # A covariance belongs to its state, so the public one stays with it.
            self._flags.add("public_state")
            if checks.covariance_fault(public):
                self.borrow_covariance(side, choice)
            return
        provenance = self._provenance_of(choice)
        failed = checks.check_object(own, self._public, side, provenance, self._settings)
        if "borrowed_covariance" in failed and isinstance(choice.content, Ephemeris):
            own = _with(own, public, *_COVARIANCE)
        if "state_disagrees" in failed:
            self._differences_m.append(round(math.dist(own.position_m, public.position_m), 1))
        self._flags.update(failed)
        self._bodies[side] = _with(public, own, "position_m", "inertial_velocity_m_s", *_COVARIANCE)
        if approach.is_implausible(own, public):
            self._flags.add("plane_moved")

    def borrow_covariance(self, side: int, choice: ChosenRecord | None) -> None:
        """Give a public state that has no covariance the one from an own CDM.

        Unless that CDM has the same state, the result can only raise a level.
        """
        if choice and isinstance(choice.content, Cdm):
            public = self._public.objects[side]
            recorded = _same_object(choice.content, public)
            self._bodies[side] = _with(public, recorded, *_COVARIANCE)
            state = moved(recorded, choice.content, self._public)
            if state is None or math.dist(state.position_m, public.position_m) > SAME_STATE_M:
                self._flags.add("public_state")
            if choice.is_stale:
                self._flags.add("stale_record")
            if not checks.is_believable(recorded, self._settings):
                self._flags.add("implausible_covariance")

    def with_peer(self, side: int) -> Case:
        """Finish the case for a session of two agents, which keep the public TCA and plane."""
        return self._case(self._precise(), (side,))

    def alone(self) -> Case:
        """Finish the case for a lone agent, at the closest approach of its own states."""
        precise = self._precise()
        if self.ephemerides:
            closest = approach.at_closest_approach(precise, self._track(0), self._track(1))
            precise, holds = closest or precise, closest is not None
        else:  # An own CDM has one time, which must be about as near to TCA as the public one.
            own_s, public_s = (
                abs(approach.time_to_closest_s(*cdm.objects)) for cdm in (precise, self._public)
            )
            holds = own_s <= public_s + 2 * LONGEST_MOVE_S
        if not holds:
            self._flags.add("plane_moved")
        return self._case(precise, (0, 1))

    def _provenance_of(self, choice: ChosenRecord) -> checks.Provenance:
        """Return a record's provenance, without the joins of segments at which nothing happens."""
        ephemeris, provenance, earth = choice.content, choice.provenance, self._earth
        if not isinstance(ephemeris, Ephemeris):
            return provenance
        # A file that starts after a burn which is still to come is only an excerpt of the plan.
        start = utc_of(min(segment.usable_ns[0] for segment in ephemeris.segments))
        is_excerpt = any((provenance.created or start) < burn < start for burn in ephemeris.burns)
        return provenance._replace(
            burns=(one for one in provenance.burns if not is_smooth_join(ephemeris, one, earth)),
            may_omit_burns=provenance.may_omit_burns or is_excerpt,
        )

    def _case(self, precise: Cdm, sides: tuple[int, ...]) -> Case:
        nameable = _NAMEABLE - {"stale_record"} if self._is_contradicted else _NAMEABLE
        return Case(
            self._public,
            precise,
            sides,
            flags=tuple(sorted(self._flags)),
            secret_flags=frozenset(self._flags - nameable),
            state_difference_m=max(self._differences_m, default=None),
        )

    def _precise(self) -> Cdm:
        changes = {"objects": tuple(self._bodies), "miss_distance_stated_m": None}
        return self._public.model_copy(update=changes)

    def _track(self, side: int) -> approach.Track:
        """Return a function that gives one object at any time near the TCA."""
        if side not in self.ephemerides:
            return approach.coasting(self._bodies[side], self._public)

        def track(time: datetime) -> CdmObject | None:
            body = self._from_ephemeris(side, time)
            if body and body.covariance_rtn_m2 is None:  # Keep the covariance from the TCA.
                return _with(body, self._bodies[side], *_COVARIANCE)
            return body

        return track

    def _from_ephemeris(self, side: int, time: datetime) -> CdmObject | None:
        ephemeris = self.ephemerides[side]
        body, doubts = approach.object_at(ephemeris, time, self._public, side, self._earth)
        self._flags.update(doubts)
        return body


def moved(body: CdmObject, record: Cdm, public: Cdm) -> CdmObject | None:
    """Move an own CDM's object to the public TCA. Return None if its state cannot serve there."""
    dt_s = (public.tca - record.tca).total_seconds()
    if record.frame != public.frame or abs(dt_s) > LONGEST_MOVE_S:
        return None
    return approach.coasted(body, record.frame, dt_s)


def _same_object(record: Cdm, body: CdmObject) -> CdmObject:
    return record.objects[record.objects[0].designator != body.designator]


def _with(body: CdmObject, source: CdmObject, *names: str) -> CdmObject:
    """Return a copy of `body` that has the named fields of `source`."""
    return body.model_copy(update={name: getattr(source, name) for name in names})
