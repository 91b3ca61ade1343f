"""Sealed sessions, driven without a broker."""

import pytest

from benchmarks.rig import reference
from benchmarks.rig.cdms import assessed, crossing
from benchmarks.rig.operators import PRECISE, Operators, own_record, safe_passes, without_covariance
from safemargin.assessment import Policy
from safemargin.assessment.model import LEVELS
from safemargin.assessment.wording import explain
from safemargin.private.agent.quota import AnswerQuota
from tests.support.sessions import BOTH, PUBLIC, Session, rewriting

SIGMA_M = PRECISE["alpha"][0] + PRECISE["beta"][0]
RADIUS_M, PROOF_SIGMA = 12, 5.1993


def sealed(operators, data=BOTH, public=(PUBLIC,), **options):
    return Session(operators, data, public, sealed=True, **options).run()


def at_height(operators, is_alone, height_m, changes=None, **options):
    """Alone, alpha finds the other object's covariance in the public CDM."""
    changes = changes or {}
    full = crossing(height_m, *PRECISE.values(), **changes)
    data = {name: [full] for name in (["alpha"] if is_alone else BOTH)}
    public = full if is_alone else crossing(height_m, **changes)
    return sealed(operators, data, [public], **options).results()[0]


@pytest.fixture(params=["alone", "with a peer"])
def is_alone(request):
    return request.param == "alone"


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("height_m", "level", "reasons"),
    [
        (5, "concern", ["not_shown_apart"]),
        (RADIUS_M + 3 * SIGMA_M - 1e-3, "concern", ["not_shown_apart"]),
        (RADIUS_M + 3 * SIGMA_M + 0.1, "watch", ["pc_not_ruled_out"]),
        (RADIUS_M + PROOF_SIGMA * SIGMA_M - 1e-3, "watch", ["pc_not_ruled_out"]),
        (RADIUS_M + PROOF_SIGMA * SIGMA_M + 0.1, "clear", []),
    ],
)
def test_two_bits_give_the_level_and_every_rounding_is_cautious(
    operators, is_alone, sign, height_m, level, reasons
):
    result = at_height(operators, is_alone, sign * height_m)
    assert (result.level, result.reasons, result.mode) == (level, reasons, "private")
    assert set(result.flags) - set(reasons) == {"sealed"}
    assert {(m.tca_m, m.encounter_m, m.gap_m) for m in result.margins} == {(None, None, None)}
    assert (result.pc, result.critical_sigma, result.encounter_plane) == (None, None, None)
    assert "no margin" in explain(result)


@pytest.mark.parametrize(
    ("height_m", "sigmas", "level"),
    [(4e6, (1, 9, 1), "clear"), (4e6, (2e6, 9, 1), "concern"), (80, (3e7, 9, 1), "concern")],
)
def test_numbers_beyond_thirty_bits_stay_on_the_right_side(operators, height_m, sigmas, level):
    for pair in ((sigmas, (1, 9, 1)), ((1, 9, 1), sigmas)):
        full = crossing(height_m, *pair)
        (result,) = sealed(operators, {"alpha": [full], "beta": [full]}, [full]).results()
        assert (result.level == "concern") == (level == "concern")


@pytest.mark.parametrize(
    "changes",
    [{"angle_deg": 0.002}, {"SAT2_CT_T": 1e8}, {"SAT1_CT_T": 1e8}, {"SAT2_CN_N": -0.01}],
)
def test_a_doubt_forbids_clear_without_being_named(operators, changes):
    result = at_height(operators, False, 80, changes)
    if 1e8 in changes.values():
        assert (result.level, result.flags) == ("watch", ["pc_not_ruled_out", "sealed"])
    else:  # It fails a check, so the public concern stands.
        assert (result.level, result.flags) == ("concern", ["sealed"])


@pytest.mark.parametrize(
    ("height_m", "changes", "level", "reasons"),
    [
        (80, {"COLLISION_PROBABILITY": 1e-3}, "clear", []),
        (28, {"COLLISION_PROBABILITY": 1e-3}, "concern", ["pc"]),
        (80, {"MISS_DISTANCE": 5}, "unknown", ["inconsistent_miss_distance"]),
    ],
)
def test_the_public_cdms_own_warnings_count_as_in_a_plain_session(
    operators, is_alone, height_m, changes, level, reasons
):
    result = at_height(operators, is_alone, height_m, changes)
    assert (result.level, result.reasons) == (level, reasons)


def test_the_services_policy_is_followed(operators, is_alone):
    for settings in ({"decision_sigma": 20}, {"hbr": 70}):
        policy = Policy.exactly(**settings)
        assert at_height(operators, is_alone, 80, policy=policy).level == "concern"


def test_a_stale_record_cannot_lower_the_public_level(operators, is_alone):
    old = own_record("alpha", CREATION_DATE="2031-02-23T06:00:00")
    data = {"alpha": [old]} | ({} if is_alone else {"beta": BOTH["beta"]})
    (result,) = sealed(
        operators, data, [crossing(80, sigmas2=PRECISE["beta"], SAT1_CR_R=900)]
    ).results()
    assert (result.level, result.reasons) == ("concern", ["public_level", "stale_record"])


@pytest.mark.parametrize(("public_m", "level"), [(80, "concern"), (400, "watch")])
def test_weak_evidence_that_would_tell_of_a_state_is_held_without_being_named(
    operators, is_alone, public_m, level
):
    far_from_its_public_state = own_record("alpha", public_m, SAT1_X=6800, MISS_DISTANCE=None)
    data = {"alpha": [far_from_its_public_state]}
    data |= {} if is_alone else {"beta": [own_record("beta", public_m)]}
    public = [crossing(public_m)]
    (plain,) = Session(operators, data, public).run().results()
    (hidden,) = sealed(operators, data, public).results()
    assert (plain.level, "plane_moved" in plain.flags) == (level, True)
    assert (hidden.level, "plane_moved" in hidden.flags) == (level, False)


def test_each_conjunction_fails_or_succeeds_alone_and_the_cap_is_kept(operators):
    days = [{"TCA": f"2031-03-0{day}T00:00:00"} for day in (4, 5, 6, 7)]
    data = {
        "alpha": [own_record("alpha", **day) for day in days[1:]],
        "beta": [own_record("beta", **day) for day in days],
    }
    session = Session(operators, data, [PUBLIC | day for day in days], sealed=True)
    session.agents[0]._quota = AnswerQuota(2)
    results = session.run().results()
    assert [r.reasons for r in results] == [["no_matching_record"], [], [], ["answer_cap_reached"]]
    assert all("sealed" in result.flags for result in results)


def test_an_answer_is_counted_alone_too_but_not_while_the_peer_is_away(operators):
    quota = AnswerQuota(1)
    away = Session(operators, sealed=True, quota=quota)
    away.agents.pop()
    assert away.run().verifier.outcome is None
    levels = [at_height(operators, True, 80, quota=quota).level for _ in range(2)]
    assert levels == ["clear", "unknown"]


@pytest.mark.parametrize("data", [BOTH, {"alpha": BOTH["alpha"]}])
def test_an_agent_refuses_a_plain_session_that_its_own_registry_seals(operators, data):
    operators.seal("alpha")
    session = Session(operators, data).run()
    assert [(r.level, r.reasons) for r in session.results()] == [("unknown", ["sealed_required"])]
    letters = [
        x for name in ("service", *BOTH) for x in session.received_by(operators.identity(name))
    ]
    assert {letter.header.kind for letter in letters} == {"brief", "alive", "decline"}


@pytest.mark.parametrize(
    ("sender", "recipient", "kind", "rewrite"),
    [
        ("beta", "alpha", "seed", lambda payload: bytes(32)),
        ("service", "alpha", "sealed_brief", lambda payload: bytes(32) + payload[32:]),
        ("service", "alpha", "sealed_brief", lambda p: p.replace(b":12.0", b":11.0")),
        ("beta", "service", "masked", lambda payload: bytes(len(payload))),
        ("service", "beta", "tags", lambda payload: payload[::-1]),
    ],
)
def test_parties_that_fall_out_of_step_never_show_a_collision_as_clear(
    operators, sender, recipient, kind, rewrite
):
    data = {name: [own_record(name, 5)] for name in BOTH}
    session = Session(operators, data, [crossing(5)], sealed=True)
    (result,) = session.run(rewriting(operators, sender, recipient, kind, rewrite)).results()
    assert (result.level, result.reasons) == ("unknown", ["agents_disagree"])


@pytest.mark.parametrize(
    ("sender", "recipient", "kind"),
    [
        ("beta", "alpha", "seed"),
        ("beta", "alpha", "tags"),
        ("service", "alpha", "tags"),
        ("beta", "service", "masked"),
        ("beta", "service", "result"),
    ],
)
def test_a_record_that_is_cut_short_is_dropped(operators, sender, recipient, kind):
    meddle = rewriting(operators, sender, recipient, kind, lambda payload: payload[:16], keep=True)
    session = Session(operators, sealed=True).run(meddle)
    assert (session.results()[0].level, session.drops) == ("clear", {"malformed": 1})


def both_ways(operators, data, public):
    """Each conjunction's plain and sealed result, after checking that the latter is no kinder."""
    plain = Session(operators, data, public, peers=list(data)).run().results()
    hidden = sealed(operators, data, public, peers=list(data)).results()
    for first, second in zip(plain, hidden, strict=True):
        assert LEVELS.index(second.level) <= LEVELS.index(first.level), first.message_id
    return hidden


@pytest.mark.slow
def test_needles_and_near_touches_are_never_kinder_sealed(tmp_path):
    messages = [message.decode() for message in reference.messages("hard")][:250]
    operators = Operators.holding_halves_of(tmp_path, messages)
    data = {
        name: [without_covariance(message, other) for message in messages]
        for name, other in (("alpha", 2), ("beta", 1))
    }
    levels = {result.level for result in both_ways(operators, data, messages)}
    assert levels == {"concern", "watch", "clear"}


@pytest.mark.slow
def test_fast_passes_with_room_to_spare_are_clear(operators, is_alone):
    passes = safe_passes(200)
    data = dict.fromkeys(["alpha"] if is_alone else BOTH, passes)
    results = zip(passes, both_ways(operators, data, passes), strict=True)
    roomy = [result.level for flat, result in results if assessed(flat).critical_sigma > 7]
    assert len(roomy) > 50
    assert roomy.count("clear") >= 0.9 * len(roomy)
