"""Records that a party must not obey."""

import pytest

from safemargin.private.keys import SERVICE
from safemargin.private.protocol.envelope import Channel, Dropped, unseal
from tests.support.sessions import Session, rewriting


def test_repeated_replayed_forged_and_malformed_records_are_dropped_and_change_nothing(operators):
    earlier = Session(operators, name="s0").run().log
    intruder = Channel(operators.identity("gamma"), "s1", ("alpha", "beta", SERVICE))
    meddlers = {
        "repeated": lambda record: [record, record],
        "replayed": lambda record: [*earlier, record],
        "malformed": lambda record: [b"\xff", None, record[:10], record],
        "forged": lambda record: [
            record[:-1] + bytes([record[-1] ^ 1]),
            record.replace(b'"alpha"', b'"?"')
            .replace(b'"beta"', b'"alpha"')
            .replace(b'"?"', b'"beta"'),
            intruder.seal("alpha", "round", bytes(224)),
            intruder.seal(SERVICE, "decline").replace(b'"gamma"', b'"beta"'),
            record,
        ],
    }
    for cause, meddle in meddlers.items():
        session = Session(operators).run(meddle)
        session.assert_true_margins()
        assert list(session.drops) == [cause]


@pytest.mark.parametrize(
    ("recipient", "kind", "rewrite"),
    [
        ("alpha", "hello", lambda payload: payload * 2),
        ("alpha", "round", lambda payload: payload[:-8]),
        ("alpha", "round", lambda payload: b"\xff" * len(payload)),
        ("service", "result", lambda payload: b'{"rounds": 1, "findings": []}'),
        ("service", "result", lambda payload: payload.replace(b'"lower_m":[', b'"lower_m":[1,')),
    ],
)
def test_an_authentic_but_malformed_record_is_dropped(operators, recipient, kind, rewrite):
    session = Session(operators).run(
        rewriting(operators, "beta", recipient, kind, rewrite, keep=True)
    )
    session.assert_true_margins()
    assert list(session.drops) == ["malformed"]


def test_the_service_cannot_open_the_rounds(operators):
    rounds = [
        r for r in Session(operators).run().log if b'"sender":"alpha","recipient":"beta"' in r
    ]
    assert len(rounds) > 2
    for record in rounds:
        with pytest.raises(Dropped, match="forged"):
            unseal(operators.identity("service"), record.replace(b'"beta"', b'"@service"', 1))


def test_an_agent_that_joins_twice_interrupts_the_session(operators):
    session, restarted = Session(operators), Session(operators).agents[0]
    for record in (*session.agents[0].start(), *restarted.start()):
        session.verifier.receive(record)
    assert session.verifier.outcome == "interrupted"
