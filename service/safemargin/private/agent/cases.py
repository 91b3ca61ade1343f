"""Which of an operator's own data goes into a public CDM, and what is doubtful about that."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from safemargin.assessment import validity
from safemargin.cdm import Cdm, CdmObject
from safemargin.ephemeris import approach
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.interpolation import point_at
from safemargin.ephemeris.model import Ephemeris
from safemargin.private.agent.records import ChosenRecord, OwnRecords
from safemargin.private.keys import Identity
from safemargin.private.protocol.messages import AgentFlag, Failure

# A CDM of our own that is farther in time from the public one is about another prediction.
LONGEST_MOVE_S = 0.5
SAME_STATE_M = 1.0
_COVARIANCE = "covariance_rtn_m2", "velocity_covariance_rtn", "covariance_is_default"


class Case(NamedTuple):
    public: Cdm
    precise: Cdm  # with a peer, at the public TCA; alone, at its own closest approach
    sides: tuple[int, ...]  # the objects whose ellipsoids this agent answers for
    flags: tuple[AgentFlag, ...] = ()  # with any of these, the result cannot lower a level
    drift_m: float = 0.0  # with a peer, how far our ellipsoid may be off in the public plane


def cases_for(
    cdms: Sequence[Cdm], identity: Identity, peer: str | None, records: OwnRecords
) -> list[Case | Failure]:
    owners = identity.registry.owners

    def own_designators(place: int) -> list[str]:
        designators = (body.designator for body in cdms[place].objects)
        return sorted(item for item in designators if owners.get(item) == identity.name)

    # Object by object, so that a fleet's files are each read once.
    order = sorted(range(len(cdms)), key=own_designators)
    cases = {place: _case_for(cdms[place], identity, peer, records) for place in order}
    return [cases[place] for place in range(len(cdms))]


def _case_for(
    public: Cdm, identity: Identity, peer: str | None, records: OwnRecords
) -> Case | Failure:
    owners = [identity.registry.owners.get(body.designator) for body in public.objects]
    if identity.name not in owners or (peer and peer not in owners):
        return "agent_declined"
    draft = CaseBuilder(public, records.earth)
    for side, owner in enumerate(owners):
        if owner == identity.name:
            if not (choice := records.choose(public, side)):
                return "no_matching_record"
            draft.put_own(side, choice)
        elif not peer and _failure(public.objects[side]):
            draft.borrow_covariance(side, records.choose(public, side, cdms_only=True))
    case = draft.with_peer(owners.index(identity.name)) if peer else draft.alone()
    return next(filter(None, (_failure(case.precise.objects[i]) for i in case.sides)), case)


class CaseBuilder:
    """A public CDM, while own data is put into it."""

    def __init__(self, public: Cdm, earth: EarthOrientation) -> None:
        self._public, self._earth = public, earth
        self._bodies = list(public.objects)
        self._ephemerides: dict[int, Ephemeris] = {}
        self._flags: set[AgentFlag] = set()

    def put_own(self, side: int, choice: ChosenRecord) -> None:
        public = self._public.objects[side]
        if choice.is_stale:
            self._flags.add("stale_record")
        if isinstance(choice.content, Ephemeris):
            self._ephemerides[side] = choice.content
            own = self._from_ephemeris(side, self._public.tca)
        else:
            own = moved(_same_object(choice.content, public), choice.content, self._public)
        if own is None:  # a covariance belongs to its state, so the public one stays with it
            self._flags.add("public_state")
            if _failure(public):
                self.borrow_covariance(side, choice)
            return
        names = "position_m", "inertial_velocity_m_s", *_COVARIANCE
        self._bodies[side] = _with(public, own, *names)
        if approach.is_implausible(own, public):
            self._flags.add("plane_moved")

    def borrow_covariance(self, side: int, choice: ChosenRecord | None) -> None:
        """For a public state that has none. Unless it is that state's, it can only warn."""
        if choice and isinstance(choice.content, Cdm):
            public = self._public.objects[side]
            recorded = _same_object(choice.content, public)
            self._bodies[side] = _with(public, recorded, *_COVARIANCE)
            state = moved(recorded, choice.content, self._public)
            if state is None or math.dist(state.position_m, public.position_m) > SAME_STATE_M:
                self._flags.add("public_state")
            if choice.is_stale:
                self._flags.add("stale_record")

    def with_peer(self, side: int) -> Case:
        public = self._public.objects
        drift_m = approach.drift_m(self._bodies[side], public[side], public[1 - side])
        return Case(self._public, self._precise(), (side,), tuple(sorted(self._flags)), drift_m)

    def alone(self) -> Case:
        precise = self._precise()
        if self._ephemerides:
            closest = approach.at_closest_approach(precise, self._track(0), self._track(1))
            precise, holds = closest or precise, closest is not None
        else:  # a CDM of our own has one time, which must be about as near as the public one
            own_s, public_s = (
                abs(approach.time_to_closest_s(*cdm.objects)) for cdm in (precise, self._public)
            )
            holds = own_s <= public_s + 2 * LONGEST_MOVE_S
        if not holds:
            self._flags.add("plane_moved")
        return Case(self._public, precise, (0, 1), tuple(sorted(self._flags)))

    def _precise(self) -> Cdm:
        changes = {"objects": tuple(self._bodies), "miss_distance_stated_m": None}
        return self._public.model_copy(update=changes)

    def _track(self, side: int) -> approach.Track:
        if side not in self._ephemerides:
            return approach.coasting(self._bodies[side], self._public)

        def track(time: datetime) -> CdmObject | None:
            body = self._from_ephemeris(side, time)
            if body and body.covariance_rtn_m2 is None:  # held from the TCA, as the other's is
                return _with(body, self._bodies[side], *_COVARIANCE)
            return body

        return track

    def _from_ephemeris(self, side: int, time: datetime) -> CdmObject | None:
        point = point_at(self._ephemerides[side], time, self._public.frame, self._earth)
        if point is None:
            return None
        self._flags.update(point.doubts)
        terms = () if point.covariance_rtn is None else tuple(point.covariance_rtn.tolist())
        changes = {
            "position_m": tuple(point.position_m.tolist()),
            "inertial_velocity_m_s": tuple(point.inertial_velocity_m_s.tolist()),
            "covariance_rtn_m2": terms[:6] or None,
            "velocity_covariance_rtn": terms[6:] if any(terms[6:]) else None,
            "covariance_is_default": False,
        }
        return self._public.objects[side].model_copy(update=changes)


def moved(body: CdmObject, record: Cdm, public: Cdm) -> CdmObject | None:
    """The record's object at the public TCA, or None if its state cannot serve there."""
    dt_s = (public.tca - record.tca).total_seconds()
    if record.frame != public.frame or abs(dt_s) > LONGEST_MOVE_S:
        return None
    return approach.coasted(body, record.frame, dt_s)


def _same_object(record: Cdm, body: CdmObject) -> CdmObject:
    return record.objects[record.objects[0].designator != body.designator]


def _with(body: CdmObject, source: CdmObject, *names: str) -> CdmObject:
    return body.model_copy(update={name: getattr(source, name) for name in names})


def _failure(body: CdmObject) -> Failure | None:
    if body.covariance_rtn_m2 is None:
        return "missing_covariance"
    if body.covariance_is_default or max(body.covariance_rtn_m2) >= validity.DEFAULT_VARIANCE_M2:
        return "default_covariance"
    return None
