"""Poses the geometric problems of an agent's cases, and turns their solutions into findings."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec import to_builtins

from safemargin.assessment import Policy, Report, assess_batch, validity, warm_up
from safemargin.assessment.curves import curved_results
from safemargin.assessment.encounters import Encounters, encounters_of, problems_of
from safemargin.assessment.report import CurvedReport
from safemargin.cdm import Cdm
from safemargin.cdm.message import Rows
from safemargin.compiled import kernel
from safemargin.ephemeris.approach import coasted
from safemargin.geometry.algebra import Floats, mat_at, norm, vec_at
from safemargin.geometry.problems import Problems
from safemargin.geometry.solvers import solve
from safemargin.geometry.solvers.fista import REACH, Fista
from safemargin.private.agent.cases import Case
from safemargin.private.agent.public_plane import CLEARANCE_PER_DRIFT, Placement, PublicPlane
from safemargin.private.agent.reaches import Ellipses
from safemargin.private.protocol.brief import brief_for, policy_of
from safemargin.private.protocol.messages import AgentFlag, Brief, Failure, PlainFinding

_NEGLIGIBLE_DRIFT_M = 0.01
# An agent that bends its ellipsoid sends this as its first reach, where earlier releases send 0.
# No first reach of 0 or more changes a bound.
_IS_BENT = 1.0
_DOUBTS = np.dtype([("sag_m", "<f8"), ("is_slow", "?"), ("is_repaired", "?")], align=True)


class AgentTask(NamedTuple):
    """What one agent has to solve in one session."""

    brief: Brief
    cases: Sequence[Case | Failure]  # one for each of the brief's CDMs
    side: int  # our place in the invitation
    peer: str | None

    @property
    def solvable(self) -> dict[int, Case]:
        """The cases for which the agent has data, by their place in the brief."""
        return {place: case for place, case in enumerate(self.cases) if isinstance(case, Case)}


def solved_alone(brief: Brief, cases: Sequence[Case]) -> list[PlainFinding]:
    """Solve cases with no peer. Both objects are known, so the curve can be followed too."""
    precise = encounters_of([case.precise.pack() for case in cases])
    solutions = solve(_problems_of(precise, brief))
    doubts = _doubts_of(precise, precise, brief.tail_sigma)
    bounds = (solutions[end].reshape(-1, brief.problems_each) for end in ("lower", "upper"))
    curves = curved_results(precise.rows, policy_of(brief))
    rows = zip(cases, doubts, *bounds, curves, strict=True)
    return [_finding(brief, *row) for row in rows]


class Workload:
    """The cases to solve with a peer, in the public encounter plane, which both agents know."""

    def __init__(self, brief: Brief, cases: Sequence[Case]) -> None:
        self._brief, self._cases = brief, cases
        self._public = encounters_of([case.public.pack() for case in cases])
        precise = encounters_of([case.precise.pack() for case in cases])
        self._precise = precise._replace(planes=self._public.planes)
        self._doubts = _doubts_of(self._precise, self._public, brief.tail_sigma)
        self._radius_m = self._public.rows["hard_body_radius_m"]
        # This index picks our own object from an array of shape (case, object).
        self._own = np.arange(len(cases)), np.array([case.sides[0] for case in cases], np.int64)
        self._placements: list[tuple[PublicPlane, Placement]] = []
        self._offsets_m = np.empty((len(cases), 3))
        self._drift_m = np.empty((len(cases), 2))  # at the decision sigma, and at the proof's
        self._place_own_ellipsoids()

    def _place_own_ellipsoids(self) -> None:
        """Bend each own ellipsoid for the public plane, and note its offset and its drift."""
        brief, roots = self._brief, self._precise.roots.reshape(-1, 2, 3, 3)
        sigmas = np.array([brief.sigmas[brief.decision_level], brief.proof_sigma])
        owns, publics = _states_of(self._precise), _states_of(self._public)
        for case, side in enumerate(one.sides[0] for one in self._cases):
            public = publics[case]
            plane = PublicPlane(public[side], public[1 - side], sigmas, self._radius_m[case])
            placed = plane.place(owns[case, side], roots[case, side], self.is_slow(case))
            self._offsets_m[case] = placed.position_m - public[0, 0]
            roots[case, side], self._drift_m[case] = placed.root_m, placed.drift_m
            self._placements.append((plane, placed))

    def fista(self, side: int) -> Fista:
        """Set up our side of FISTA. Points are measured from the public position of object 1."""
        brief, problems = self._brief, _problems_of(self._precise, self._brief)
        in_plane = self._in_plane(self._offsets_m)
        views = [self._offsets_m, in_plane] * len(brief.sigmas) + [in_plane]
        is_first = np.repeat(self._own[1] == 0, brief.problems_each)[:, None, None]
        roots = np.where(is_first, problems.root1, problems.root2)
        centers = np.stack(views, axis=1).reshape(-1, 3)
        thresholds = np.full((len(self._cases), brief.problems_each), np.nan)
        thresholds[:, -1] = self._radius_m  # The proof only compares the margin with the radius.
        stop = thresholds.ravel(), brief.gap_m, brief.max_rounds
        fista = Fista(side, centers, roots, problems.sigma, *stop)
        fista.outgoing[:, REACH] = _IS_BENT
        return fista

    def allow_for_peer(self, first_rows: Floats) -> None:
        """Revise each drift by the peer's position, which its first round of FISTA shows."""
        centers = first_rows[:: self._brief.problems_each]
        origins_m = self._public.positions_m[:, 0]
        for case, (plane, placed) in enumerate(self._placements):
            peer_m = origins_m[case] + centers[case, :REACH]
            peer_bends = centers[case, REACH] == _IS_BENT
            self._drift_m[case] = plane.plain_drift_m(placed, peer_m, peer_bends)

    def finding(self, case: int, fista: Fista) -> PlainFinding:
        """Return one case's finding, from the bounds that FISTA has reached."""
        own = slice(case * self._brief.problems_each, (case + 1) * self._brief.problems_each)
        bounds = fista.lower[own], fista.upper[own]
        drift_m = self._drift_m[case]
        return _finding(self._brief, self._cases[case], self._doubts[case], *bounds, None, drift_m)

    def ellipses(self) -> Ellipses:
        """Return our object's ellipse in each encounter plane, for a sealed session."""
        doubts, roots = self._doubts[self._own], self._precise.roots.reshape(-1, 2, 3, 3)[self._own]
        return Ellipses(
            centers_m=self._in_plane(self._offsets_m)[:, :2],
            roots_m=(self._public.planes @ roots)[:, :2],
            sag_m=doubts["sag_m"],
            drift_m=self._drift_m,
            is_doubtful=doubts["is_slow"] | doubts["is_repaired"],
            track_m_s=self._in_plane(self._public.velocities_m_s[:, 0])[:, :2],
            radius_m=self._radius_m,
        )

    def is_slow(self, case: int) -> bool:
        """Return True if our own object's uncertainty makes this pass too slow to be straight."""
        return bool(self._doubts[case, self._cases[case].sides[0]]["is_slow"])

    def _in_plane(self, vectors: Floats) -> Floats:
        return np.asarray(np.einsum("nij,nj->ni", self._public.planes, vectors))


def public_reports(cases: Iterable[Case], brief: Brief) -> list[Report]:
    """Return the public assessment of each case, as the service has it."""
    return assess_batch([case.public.pack() for case in cases], policy_of(brief)).reports


def _states_of(encounters: Encounters) -> Floats:
    """Return the states, with the shape (conjunction, object, position or velocity, 3)."""
    return np.stack([encounters.positions_m, encounters.velocities_m_s], axis=2)


def _problems_of(encounters: Encounters, brief: Brief) -> Problems:
    """Pose each conjunction's problems, in the order that the brief defines."""
    posed = problems_of(encounters, np.array([*brief.sigmas, brief.proof_sigma]))
    # The proof needs no margin at TCA, and what is not solved is not disclosed.
    is_wanted = np.arange(brief.problems_each + 1) != brief.problems_each - 1
    return Problems(*(part[np.tile(is_wanted, len(encounters.rows))] for part in posed))


def _finding(
    brief: Brief,
    case: Case,
    doubts: Rows,
    lower_m: Floats,
    upper_m: Floats,
    curved: CurvedReport | str | None,
    drift_m: Iterable[float] = (0.0, 0.0),
) -> PlainFinding:
    """Make a finding from a case's bounds, with a flag for each doubt about straight lines.

    Each object is judged as if the other were as uncertain. If neither raises a doubt that way, the
    sum of the two would not have raised it either.
    """
    own = [doubts[side] for side in case.sides]
    radius_m = case.public.hard_body_radius_m
    clearance_m = lower_m[2 * brief.decision_level + 1] - radius_m
    needed_m, needed_for_proof_m = (
        CLEARANCE_PER_DRIFT * one if one > _NEGLIGIBLE_DRIFT_M else 0.0 for one in drift_m
    )
    proof_clearance_m = _proof_margin_m(brief, lower_m, upper_m) - radius_m
    may_lose_proof = lower_m[-1] >= radius_m and proof_clearance_m < needed_for_proof_m
    may_lose_margin = 0.0 <= clearance_m <= needed_m + 2.0 * max(body["sag_m"] for body in own)
    is_raised: dict[AgentFlag, bool] = {
        "repaired_covariance": any(body["is_repaired"] for body in own),
        "slow_encounter": any(body["is_slow"] for body in own),
        "curved_uncertainty": may_lose_margin or may_lose_proof,
        "plane_moved": 0.0 <= clearance_m < needed_m,
    }
    flags = sorted({*case.flags, *(name for name in is_raised if is_raised[name])})
    return PlainFinding(
        lower_m=lower_m.tolist(),
        upper_m=upper_m.tolist(),
        flags=flags,
        curved=to_builtins(curved),
        state_difference_m=case.state_difference_m,
    )


def _proof_margin_m(brief: Brief, lower_m: Floats, upper_m: Floats) -> float:
    """Return a lower bound on the margin in the plane at the proof's sigma.

    The proof stops as soon as its own bound passes the radius. A margin is convex in sigma, so
    the line through two margins at smaller sigmas often gives a better bound.
    """
    levels = sorted(zip(brief.sigmas, lower_m[1::2], upper_m[1::2], strict=True))
    extended_m = (
        far_m - (brief.proof_sigma - far) * (near_m - far_m) / (far - near)
        for (near, _, near_m), (far, far_m, _) in pairwise(levels)
        if near < far <= brief.proof_sigma
    )
    return float(max([lower_m[-1], *extended_m]))


def _doubts_of(precise: Encounters, shared: Encounters, tail_sigma: float) -> Rows:
    """Return the doubts about each object, as an (N, 2) array of _DOUBTS.

    `shared` has the states that give the pass its length and its speed.
    """
    miss_m = np.linalg.norm(np.diff(shared.positions_m, axis=1), axis=-1)
    moved_m = np.linalg.norm(precise.positions_m - shared.positions_m, axis=-1)
    length_m = miss_m + 2.0 * moved_m + shared.rows["hard_body_radius_m"][:, None]
    velocity_m_s = np.diff(shared.velocities_m_s, axis=1).repeat(2, axis=1)
    doubts = np.zeros(len(precise.roots), _DOUBTS)
    doubts["is_repaired"] = precise.repaired
    bodies = precise.positions_m.reshape(-1, 3), precise.roots
    _doubt(*bodies, velocity_m_s.reshape(-1, 3), length_m.ravel(), tail_sigma, doubts)
    return doubts.reshape(-1, 2)


@kernel
def _doubt(
    positions_m: Floats,
    roots: Floats,
    relative_velocity_m_s: Floats,
    length_m: Floats,
    tail: float,
    doubts: Rows,
) -> None:
    """Fill in each object's sag, and whether its uncertainty makes the pass slow."""
    for body in range(len(roots)):
        position, root = vec_at(positions_m, body), mat_at(roots, body)
        velocity = vec_at(relative_velocity_m_s, body)
        depth_m = 2.0 * validity.depth_m(root, tail, velocity)
        doubts[body].is_slow = validity.is_slow(position, length_m[body] + depth_m, norm(velocity))
        doubts[body].sag_m = validity.sag_m(position, root, tail)


def warm_up_sessions() -> None:
    """Compile or load every kernel that a session uses."""
    policy = Policy.exactly()
    cdm = Cdm.unpack(warm_up(policy))
    brief = brief_for([cdm], policy, 0.01, 1)
    fista = Workload(brief, [Case(cdm, cdm, (0,))]).fista(0)
    fista.absorb(fista.outgoing.copy())
    solved_alone(brief, [Case(cdm, cdm, (0, 1))])
    coasted(cdm.objects[0], cdm.frame, 1.0)
