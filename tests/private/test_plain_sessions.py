"""Plain sessions, driven without a broker."""

import pytest

from benchmarks.rig.cdms import assessed, crossing
from benchmarks.rig.operators import PRECISE, Operators, own_record, slow_problem, true_margin_m
from safemargin.assessment import Policy
from safemargin.private.protocol.messages import Result
from tests.support.sessions import BOTH, PUBLIC, Session, rewriting


def test_precise_data_clears_a_public_concern(operators):
    assert assessed(PUBLIC).level == "concern"
    session = Session(operators, public=[PUBLIC | {"COLLISION_PROBABILITY": "1e-3"}]).run()
    result = session.assert_true_margins()
    assert (result.mode, result.level, result.flags, result.pc_stated) == (
        "private",
        "clear",
        [],
        1e-3,
    )
    assert (result.pc, result.critical_sigma, result.encounter_plane) == (None, None, None)
    assert (session.verifier.outcome, session.drops) == ("completed", {})


@pytest.mark.parametrize(
    ("height_m", "public_changes", "level", "reasons"),
    [
        (20, {}, "concern", ["tca_margin", "encounter_margin"]),
        (28, {}, "watch", ["pc_not_ruled_out"]),
        (28, {"COLLISION_PROBABILITY": 1e-3}, "concern", ["pc"]),
        (80, {"MISS_DISTANCE": 5}, "unknown", ["inconsistent_miss_distance"]),
    ],
)
def test_a_private_result_is_clear_only_on_proof(
    operators, height_m, public_changes, level, reasons
):
    data = {name: [own_record(name, height_m)] for name in BOTH}
    (result,) = (
        Session(operators, data, [crossing(height_m, None, None, **public_changes)]).run().results()
    )
    assert (result.level, result.reasons) == (level, reasons)


@pytest.mark.parametrize(
    ("changes", "flag"),
    [
        ({"angle_deg": 0.002}, "slow_encounter"),
        ({"angle_deg": 0}, "slow_encounter"),
        ({"SAT2_CT_T": 1e8}, "curved_uncertainty"),
        ({"SAT2_CN_N": -0.01}, "repaired_covariance"),
    ],
)
def test_an_agents_doubts_keep_a_result_from_clear(operators, changes, flag):
    data = {
        "alpha": [own_record("alpha", angle_deg=changes.get("angle_deg", 90))],
        "beta": [own_record("beta", **changes)],
    }
    (result,) = Session(operators, data, [crossing(80, **changes)]).run().results()
    # A slow pass and a negative variance fail a check, so the public concern stands.
    level = "watch" if flag == "curved_uncertainty" else "concern"
    assert (result.level, flag in result.flags) == (level, True)


def test_at_the_cap_the_result_is_flagged(operators):
    (result,) = Session(operators, rounds=1).run().results()
    assert "unconverged" in result.flags
    assert (
        result.margins[2].tca_m
        <= true_margin_m(80, 3)
        <= result.margins[2].tca_m + result.margins[2].gap_m
    )


def test_each_conjunction_of_a_session_fails_or_succeeds_alone(operators):
    later, last = ({"TCA": f"2031-03-0{day}T00:00:00"} for day in (4, 5))
    public = [PUBLIC | later, PUBLIC, PUBLIC | last, PUBLIC | {"SAT2_OBJECT_DESIGNATOR": "9"}]
    data = {
        "alpha": [own_record("alpha", **tca) for tca in ({}, later, last)],
        "beta": [own_record("beta"), own_record("alpha", **last)],
    }
    reasons = [result.reasons for result in Session(operators, data, public).run().results()]
    assert reasons == [["no_matching_record"], [], ["missing_covariance"], ["agent_declined"]]


def test_an_agent_with_no_records_or_without_consent_gives_unknown(operators):
    (result,) = Session(operators, BOTH | {"beta": []}).run().results()
    assert (result.level, result.reasons, result.margins[0].tca_m) == (
        "unknown",
        ["no_matching_record"],
        None,
    )
    session = Session(operators, peers=["beta"]).run()
    assert [(r.level, r.reasons) for r in session.results()] == [("unknown", ["agent_declined"])]
    assert not any(
        b'"kind"' in record or b'"sender":"beta","recipient":"alpha"' in record
        for record in session.log
    )


def test_an_agent_solves_alone_against_debris_or_its_own_second_object(tmp_path, operators):
    public = crossing(80, None, PRECISE["beta"])
    assert (
        Session(operators, {"alpha": BOTH["alpha"]}, [public]).run().assert_true_margins().level
        == "clear"
    )
    (tmp_path / "one").mkdir()
    owner_of_both = Operators(tmp_path / "one", alpha=["1001", "2002"], beta=[])
    session = Session(owner_of_both, {"alpha": [crossing(80, *PRECISE.values())]}).run()
    session.assert_true_margins()
    assert session.verifier.rounds == 0


def test_results_on_which_the_agents_disagree_are_not_published_as_margins(operators):
    def exaggerate(payload):
        result = Result.model_validate_json(payload)
        result.findings[0].lower_m[5] += 1
        result.findings[0].upper_m[5] += 1
        return result.to_bytes()

    session = Session(operators).run(rewriting(operators, "beta", "service", "result", exaggerate))
    (result,) = session.results()
    assert (result.level, result.reasons, result.margins[2].encounter_m) == (
        "unknown",
        ["agents_disagree"],
        None,
    )


def with_a_slow_problem(operators, **options):
    slow, unknown = slow_problem(), PUBLIC | {"TCA": "2031-03-09T00:00:00"}
    data = {name: [*own, slow] for name, own in BOTH.items()}
    return Session(operators, data, [slow, PUBLIC, unknown], rounds=200, **options)


def test_a_slow_problem_holds_up_no_other_result(operators):
    session, early = with_a_slow_problem(operators), {}

    def watch(record):
        for place, answer in session.verifier.settled.items():
            early.setdefault(place, (len(session.log), answer))
        return [record]

    slow, fast, unknown = session.run(watch).results()
    assert (session.verifier.rounds, len(session.log) > 400) == (200, True)
    assert sorted(early) == [1, 2]
    assert all(records < 60 for records, _ in early.values())
    assert [early[place][1] for place in (1, 2)] == session.verifier.answers()[1:]
    assert ("unconverged" in slow.flags, fast.level) == (True, "clear")
    assert unknown.reasons == ["no_matching_record"]


def test_what_was_settled_early_outlasts_a_timeout(operators):
    session = with_a_slow_problem(operators)
    session.run(lambda record: [record] * (len(session.log) < 100))
    session.verifier.outcome = "timeout"
    reasons = [result.reasons for result in session.results()]
    assert reasons == [["agent_timeout"], [], ["no_matching_record"]]


def test_a_service_that_does_not_ask_for_progress_is_sent_none(operators):
    session = with_a_slow_problem(operators, understands=()).run()
    kinds = {letter.header.kind for letter in session.received_by(operators.identity("service"))}
    assert kinds == {"alive", "result"}
    assert session.results() == with_a_slow_problem(operators).run().results()


@pytest.mark.parametrize(
    "payload", [b'{"findings": {"3": {}}}', b'{"findings": {"0": {"lower_m": [1]}}}', b"[]"]
)
def test_faulty_progress_is_dropped(operators, payload):
    meddle = rewriting(operators, "beta", "service", "progress", lambda _: payload, keep=True)
    session = with_a_slow_problem(operators).run(meddle)
    assert (session.drops, session.results()[1].level) == ({"malformed": 1}, "clear")


def test_a_brief_with_an_impossible_threshold_is_dropped(operators):
    meddle = rewriting(
        operators, "service", "alpha", "brief", lambda p: p.replace(b"1e-7", b"7"), keep=True
    )
    session = Session(operators, {"alpha": BOTH["alpha"]}).run(meddle)
    assert (session.verifier.outcome, session.drops) == ("completed", {"malformed": 1})


def test_the_agents_use_the_radius_that_the_service_is_given(operators):
    policy = Policy.exactly(radii={"1001": 55, "2002": 5})
    (result,) = Session(operators, policy=policy).run().results()
    assert (result.hard_body_radius_m, result.reasons) == (60, ["pc_not_ruled_out"])
