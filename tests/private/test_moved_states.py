"""Two agents whose own states have moved, against one agent that has both true states."""

import numpy as np
import pytest

from benchmarks.moved_states import (
    MovedPass,
    as_published,
    between,
    moved_passes,
    operators_of,
    parted,
    results_of,
    true_pass,
    without_burn,
)
from benchmarks.rig.ephemerides import flown, state_of
from safemargin.assessment import Policy, assess_batch
from safemargin.assessment.encounters import encounters_of, problems_of
from safemargin.assessment.model import LEVELS
from safemargin.assessment.verdict import rests_on_a_flat_margin
from safemargin.geometry.solvers import solve
from safemargin.private.agent import workload
from safemargin.private.agent.public_plane import Placement, PublicPlane
from tests.support.orbits import private_results, with_states

PROOF_SIGMA = 5.2


def margin_m(encounters, sigma):
    return solve(problems_of(encounters, np.array([sigma])))["lower"][1]


def at_the_edge(cdm, bearing_rad, sigma, spare_m):
    """Part a collision until the margin in the plane is the hard body and `spare_m` more."""
    near_m, far_m = 0.0, 2e5
    for _ in range(24):
        miss_m = (near_m + far_m) / 2
        found_m = margin_m(encounters_of([parted(cdm, miss_m, bearing_rad).pack()]), sigma)
        is_near = found_m < cdm.hard_body_radius_m + spare_m
        near_m, far_m = (miss_m, far_m) if is_near else (near_m, miss_m)
    return parted(cdm, near_m, bearing_rad)


def awkward_pass(rng, number, sigma, spare_m, most_m=(300, 20e3, 300)):
    """Make a grazing, head-on, high or eccentric pass, with large burns and leads of any sign."""
    angle_deg = rng.choice((between(rng, 2, 90), 180 - between(rng, 0.2, 90)))
    r_m, eccentricity = rng.choice((6.8e6, 6.8e6, 4.2e7)), rng.choice((1e-3, 1e-3, 0.3))
    true = true_pass(rng, number, angle_deg, r_m, eccentricity, most_m)
    bearing_rad = rng.choice((0, np.pi, rng.uniform(0, 2 * np.pi)))
    true = at_the_edge(true, bearing_rad, sigma, spare_m)
    states, lead_m = [state_of(body) for body in true.objects], between(rng, 100, 45e3)
    for side, share in enumerate(
        rng.permutation([rng.choice((-1, 1)), rng.choice((-1, 0, 0.3, 1))])
    ):
        burn_m_s = between(rng, 1e-3, 3) * bool(share) * (6.8e6 / r_m) ** 1.5
        states[side] = without_burn(rng, states[side], share * lead_m, burn_m_s)
    return MovedPass(true, as_published(true, states))


@pytest.mark.slow
def test_the_margin_in_the_public_plane_is_within_the_drifts_of_the_true_one():
    rng, shares = np.random.default_rng(1), []
    for number in range(400):
        true, public = awkward_pass(rng, number, PROOF_SIGMA, spare_m=0)
        shift_s = (public.tca - true.tca).total_seconds()
        owns = [flown(state_of(body), [shift_s])[0] for body in true.objects]
        own = encounters_of([with_states(true, *owns).pack()])
        publics, drift_m = [state_of(body).reshape(2, 3) for body in public.objects], 0.0
        for side in (0, 1):
            plane = PublicPlane(publics[side], publics[1 - side], np.array([PROOF_SIGMA]), 10)
            placed = plane.place(owns[side].reshape(2, 3), own.roots[side])
            owns[side][:3], own.roots[side] = placed.position_m, placed.root_m
            drift_m += placed.drift_m[0]
        bent = encounters_of([with_states(true, *owns).pack()])
        bent = bent._replace(roots=own.roots, planes=encounters_of([public.pack()]).planes)
        error_m = margin_m(bent, PROOF_SIGMA) - margin_m(encounters_of([true.pack()]), PROOF_SIGMA)
        shares.append(abs(error_m) / drift_m)
    assert 0.25 < max(shares) <= 1


def is_kinder(result, truth):
    """Return True if a result claims more than the truth allows.

    `unknown` claims nothing. Two agents have no Pc and no curve, so their `watch` claims only
    that the straight margins hold.
    """
    if result.level == "watch":
        return rests_on_a_flat_margin(truth.reasons)
    return result.level == "clear" and truth.level != "clear"


@pytest.mark.slow
def test_no_result_of_two_agents_is_kinder_than_the_truth_at_the_edge_of_a_level(tmp_path):
    rng = np.random.default_rng(2)
    passes = [
        awkward_pass(rng, number, (3, PROOF_SIGMA)[number % 2], spare_m, (100, 3e3, 100))
        for number, spare_m in enumerate([-0.1, -0.1, -2, -2, 5, 5, 50, 50] * 25)
    ]
    alone, *sessions = results_of(tmp_path, passes)
    truths = assess_batch([one.true.pack() for one in passes], Policy()).reports
    for results in sessions:
        assert [result.level for result in results].count("clear") > 15
        for result, lone, truth in zip(results, alone, truths, strict=True):
            assert not is_kinder(result, truth), result.objects[0].designator
            assert not is_kinder(result, lone), result.objects[0].designator


@pytest.mark.slow
def test_two_agents_clear_most_passes_that_a_lone_agent_clears(tmp_path):
    alone, *sessions = results_of(tmp_path, moved_passes(80))
    for results in sessions:
        pairs = [*zip(results, alone, strict=True)]
        assert all(LEVELS.index(a.level) <= LEVELS.index(b.level) for a, b in pairs)
        cleared = [result.level == "clear" for result, lone in pairs if lone.level == "clear"]
        assert sum(cleared) > 0.85 * len(cleared) > 30


def test_a_peer_that_neither_bends_nor_doubts_cannot_clear_a_collision(tmp_path, monkeypatch):
    """Beta solves as an agent of release 0.1 does, and both objects are far along their tracks."""
    rng, passes = np.random.default_rng(3), []
    for number, leads_m in enumerate([(30e3, 30e3), (30e3, -30e3), (0, 30e3)] * 4):
        true = parted(true_pass(rng, number, 100, most_m=(2, 30, 2)), 5, 0)
        bodies = zip(true.objects, leads_m, strict=True)
        states = [without_burn(rng, state_of(body), lead_m, 0) for body, lead_m in bodies]
        passes.append(MovedPass(true, as_published(true, states)))
    prepare, start = workload.Workload.__init__, workload.Workload.fista

    def prepare_unbent(self, brief, cases):
        with monkeypatch.context() as patch:
            if cases[0].sides == (1,):
                patch.setattr(
                    PublicPlane,
                    "place",
                    lambda _, own, root, __: Placement(own[0], root, np.zeros(2), 0, np.zeros(2)),
                )
            prepare(self, brief, cases)

    def start_unmarked(self, side):
        fista = start(self, side)
        fista.outgoing[:, 3] *= 1 - side
        return fista

    monkeypatch.setattr(workload.Workload, "__init__", prepare_unbent)
    monkeypatch.setattr(workload.Workload, "fista", start_unmarked)
    operators = operators_of(tmp_path / "pair", passes)
    results = private_results(operators, [one.public for one in passes], ("alpha", "beta"))
    assert all(r.level == "concern" or "plane_moved" in r.flags for r in results)
    assert any(result.margins[2].encounter_m > 20 for result in results)
