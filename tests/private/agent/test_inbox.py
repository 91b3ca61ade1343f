"""An agent's invitations, driven without a broker."""

import time

import pytest

from safemargin.private.agent.inbox import Inbox
from safemargin.private.protocol.envelope import Dropped, Header, seal, unseal
from tests.support.sessions import Session


def test_an_agent_obeys_only_fresh_invitations_from_the_service_and_each_once(operators):
    inbox, now = Inbox(operators.identity("alpha")), time.time()
    verifier = Session(operators).verifier
    genuine, for_beta = verifier.invitations(now, 60)
    header = Header(
        version=1,
        sender="beta",
        recipient="alpha",
        session="s9",
        run="r",
        sequence=0,
        kind="invite",
    )
    from_a_peer = seal(
        operators.identity("beta"), header, unseal(operators.identity("alpha"), genuine).payload
    )
    for record, when, cause in [
        (from_a_peer, now, "forged"),
        (from_a_peer.replace(b'"beta"', b'"@service"'), now, "forged"),
        (genuine, now + 3600, "replayed"),
        (b"{}", now, "malformed"),
    ]:
        with pytest.raises(Dropped, match=cause):
            inbox.receive(record, when)
    inbox.receive(for_beta, now)
    assert not inbox.open
    inbox.receive(genuine, now)
    assert list(inbox.open) == ["s1"]
    inbox.receive(verifier.closings()[0], now)
    with pytest.raises(Dropped, match="repeated"):
        inbox.receive(genuine, now)
    assert not inbox.open
