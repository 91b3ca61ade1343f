"""Carries an agent's messages for one session to and from the session's Kafka topic."""

import asyncio
import time
from contextlib import suppress

from prometheus_client import Counter

from safemargin.errors import SetupError
from safemargin.private.agent.participant import Participant
from safemargin.private.keys import SERVICE, Identity
from safemargin.private.protocol.envelope import Channel, KeysDiffer
from safemargin.private.protocol.messages import Decline
from safemargin.private.session_topic import (
    IdleTimer,
    SessionTopic,
    counting_drops,
    open_session_topic,
)
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.faults import BROKER_FAULTS

_SHOW_KEYS_WITHIN_S = 10


async def run_session(
    connection: Connection,
    session: str,
    participant: Participant,
    timeout_s: float,
    dropped: Counter,
) -> None:
    """Drive the participant until it is done, or has heard nothing for `timeout_s`."""
    alive_every_s = timeout_s / 4
    async with open_session_topic(connection, session) as topic:
        await topic.send(participant.start())
        idle_timer, alive_sent_at = IdleTimer(timeout_s), time.monotonic()
        while not participant.is_done and not idle_timer.has_run_out(participant.accepted_count):
            answers = []
            for record in await topic.arrivals():
                with counting_drops(dropped):
                    if participant.is_briefed:
                        answers += participant.receive(record)
                    else:
                        answers += await _receive_slowly(topic, participant, record, alive_every_s)
            is_alive_due = time.monotonic() - alive_sent_at > alive_every_s
            if answers and is_alive_due and not participant.is_done:
                answers.append(participant.alive())
                alive_sent_at = time.monotonic()
            await topic.send(answers)


async def show_keys(
    connection: Connection, session: str, identity: Identity, drop: KeysDiffer
) -> None:
    """Decline an invitation that does not open, so that the service can see which keys we use.

    Without this, an agent with another key would look like one that is down.
    """
    reason = "key_not_held" if drop.is_sender_key_listed else "service_key_unlisted"
    decline = Decline(reason=reason).to_bytes()
    with suppress(*BROKER_FAULTS, SetupError, TimeoutError):  # The session may be over.
        async with (
            asyncio.timeout(_SHOW_KEYS_WITHIN_S),
            open_session_topic(connection, session) as session_topic,
        ):
            record = Channel(identity, session, (SERVICE,)).seal(SERVICE, "decline", decline)
            await session_topic.send([record])


async def _receive_slowly(
    topic: SessionTopic, participant: Participant, record: bytes | None, alive_every_s: float
) -> list[bytes]:
    """Answer a record in a thread, and meanwhile tell the service that the agent is alive.

    The brief can take long, since ephemerides are read for it and a lone agent solves it at once.
    """
    reading = asyncio.ensure_future(asyncio.to_thread(participant.read, record))
    try:
        while not (await asyncio.wait([reading], timeout=alive_every_s))[0]:
            await topic.send([participant.alive()])
        return participant.send(reading.result())
    finally:
        reading.cancel()
