"""What is said when registries differ or a peer is missing, and what a lone answer may do."""

import pytest

from benchmarks.rig.cdms import crossing
from benchmarks.rig.operators import PRECISE, own_record
from safemargin.assessment import Policy
from safemargin.assessment.wording import explain
from safemargin.private import keys
from safemargin.private.agent.inbox import Inbox
from safemargin.private.agent.participant import Participant
from safemargin.private.coordinator.reports import (
    LoneAnswer,
    most_urgent,
    of_a_what_if,
    private_reports,
)
from safemargin.private.keys import key_id, public_text, read_key
from tests.private.test_registry import Parties, Running
from tests.support.registries import edit, list_keys
from tests.support.sessions import BOTH, PUBLIC, Session, cdms
from tests.support.updates import Offline, owed, private, update


@pytest.fixture
def parties(operators):
    return Parties({name: Running(operators, name) for name in ("service", "alpha", "beta")})


def run(parties, **options):
    for party in parties.values():
        party.wait()
    return Session(parties, **options).run()


@pytest.mark.parametrize("sealed", [False, True])
def test_a_launch_that_one_registry_lacks_is_named_to_everyone(parties, sealed):
    for name in ("service", "alpha"):
        edit(parties[name].registry, '["1001"]', '["1001", "90041"]')
    launched = {"SAT1_OBJECT_DESIGNATOR": "90041"}
    data = {name: [*own, own_record(name, **launched)] for name, own in BOTH.items()}
    session = run(parties, data=data, public=(PUBLIC, PUBLIC | launched), sealed=sealed)

    note = "beta does not list 90041 under alpha"
    assert [result.level for result in session.results()] == ["clear", "unknown"]
    assert session.verifier.failure_at(1) == ("agent_declined", note, ["alpha", "beta"])
    assert [agent.notes() for agent in session.agents] == [[], [note]]
    assert Inbox(parties.identity("alpha")).receive(session.verifier.closings()[0], 0) == (note,)


def test_for_an_older_agent_the_note_says_what_to_check(parties, monkeypatch):
    monkeypatch.setattr(Participant, "_compare_registries", lambda *_: None)
    edit(parties["beta"].registry, '["1001"]', '["1002"]')
    note = "beta may not list 1001 under alpha; beta may not list 2002 under beta"
    assert run(parties).verifier.failure_at(0).note == note


def test_an_object_that_only_the_service_lacks_is_named_in_both_logs(parties):
    edit(parties["service"].registry, '["2002"]', "[]")
    session = run(parties, data={"alpha": BOTH["alpha"]})
    note = "the service does not list 2002 under beta"
    assert session.agents[0].notes() == [note]
    assert session.verifier.notes() == [f"{note}, but alpha does"]


def test_a_declining_peer_says_why(parties):
    session = run(parties, peers=("alpha",))
    note = "alpha does not allow beta with --peer"
    assert session.verifier.failure_at(0) == ("agent_declined", note, ["alpha", "beta"])
    assert session.agents[0].notes() == [note]

    run(parties, peers=("*",)).assert_true_margins()
    edit(parties["beta"].registry, "operators.alpha", "operators.other")
    assert run(parties, peers=("*",)).verifier.notes() == [
        "beta does not list alpha in its registry"
    ]


def test_a_key_that_only_the_peer_lacks_ends_the_session_at_once(parties):
    old = read_key(parties["alpha"].key)
    new = keys.add_new_key(parties["alpha"].key)
    for name in ("service", "alpha"):
        list_keys(parties[name].registry, "alpha", new, old)
    keys.retire_old_key(parties["alpha"].key)  # too early for beta
    verifier = run(parties).verifier
    assert verifier.outcome == "declined"
    assert verifier.notes() == [
        f"beta does not list the key {key_id(public_text(new))} under alpha"
    ]


def test_a_key_that_the_service_lacks_does_not_look_like_an_agent_that_is_down(parties):
    new = keys.add_new_key(parties["alpha"].key)
    list_keys(parties["alpha"].registry, "alpha", new)
    verifier = run(parties).verifier
    assert verifier.outcome is None  # The unreadable records could be anyone's.
    verifier.outcome = "timeout"
    note = f"the service does not list the key {key_id(public_text(new))} under alpha"
    assert verifier.failure_at(0) == ("agent_timeout", note, ["beta"])


def test_a_peer_without_a_record_leaves_the_other_to_answer(operators):
    verifier = Session(operators, BOTH | {"beta": []}).run().verifier
    note = "beta has no record of this conjunction"
    assert verifier.failure_at(0) == ("no_matching_record", note, ["alpha"])


@pytest.mark.parametrize("sealed", [False, True])
def test_while_a_peer_is_away_a_lone_answer_raises_a_level_and_never_lowers_one(operators, sealed):
    def alone(public, own):
        session = Session(operators, {"alpha": [own]}, (public,), sealed=sealed).run()
        return LoneAnswer(*session.verifier.answers(), "agent_timeout", "alpha", "beta is away")

    def result(public, answer):
        return private_reports(cdms(public), [answer], Policy(), 0.01)[0].as_model()

    vague = crossing(80, sigmas2=PRECISE["beta"]) | {"SAT1_CR_R": 900.0}
    sharp = crossing(80, *PRECISE.values())
    kind, harsh = alone(sharp, own_record("alpha")), alone(sharp, vague)

    kept = result(vague, alone(vague, own_record("alpha")))
    assert kept.level == "concern"
    assert kept.reasons == ["public_level", "peer_missing", "agent_timeout"]
    assert (result(sharp, kind).level, result(sharp, harsh).level) == ("clear", "concern")
    assert {"peer_missing", "public_state"} <= set(result(sharp, kind).flags)
    assert "own state" not in explain(result(sharp, kind))
    assert explain(result(sharp, kind)).endswith("beta is away.")
    assert (kept.margins[0].tca_m is None) == sealed
    both_orders = [[kind, harsh], [harsh, kind]]
    assert most_urgent(cdms(sharp, sharp), both_orders, Policy(), 0.01) == [harsh, harsh]


@pytest.mark.parametrize("sealed", [False, True])
def test_a_new_member_takes_no_checked_result_away(operators, sealed):
    vague = crossing(80, sigmas1=(30, 200, 10), sigmas2=PRECISE["beta"])

    def level(own, failure="agent_declined", mark=lambda answer: answer):
        session = Session(operators, {"alpha": [own]}, (vague,), sealed=sealed).run()
        answer = mark(LoneAnswer(*session.verifier.answers(), failure, "alpha"))
        return private_reports(cdms(vague), [answer], Policy(), 0.01)[0].level

    sound = own_record("alpha")
    assert level(sound) == "clear"
    assert level(sound | {"SAT1_CR_R": "1e-6"}) == "concern"
    assert level(sound, mark=of_a_what_if) == "concern"
    assert level(sound, "agent_timeout") == level(sound, "no_matching_record") == "concern"


@pytest.mark.parametrize(
    ("story", "shown"),
    [
        ("concern alone", "clear"),
        ("clear alone", "clear"),
        ("concern joint-concern alone", "concern"),
        ("concern joint-concern concern alone concern alone", "concern"),
        ("clear joint-concern clear alone", "concern"),
        ("concern joint-concern concern joint-clear concern alone", "clear"),
        ("concern alone-concern alone", "concern"),
    ],
)
def test_on_the_board_a_lone_answer_ends_a_public_concern_and_no_private_one(story, shown):
    tracker = Offline()
    for hour, step in enumerate(story.split()):
        kind, _, level = step.partition("-")
        if kind in ("concern", "clear"):
            tracker.send(owed(public := update(kind, hour)))
        else:
            marks = ("peer_missing", "public_state") if kind == "alone" else ()
            tracker.send(private(level or "clear", public, *marks, hour=hour))
    assert tracker.only.level == shown
