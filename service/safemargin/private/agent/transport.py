"""Carries an agent's messages for one session to and from the session's Kafka topic."""

import asyncio
import time

from prometheus_client import Counter

from safemargin.private.agent.participant import Participant
from safemargin.private.protocol.envelope import OutgoingMessage
from safemargin.private.session_topic import (
    IdleTimer,
    SessionTopic,
    counting_drops,
    open_session_topic,
)
from safemargin.stream.kafka.connection import Connection


async def run_session(
    connection: Connection,
    session: str,
    participant: Participant,
    timeout_s: float,
    dropped: Counter,
) -> None:
    """Drive the participant until it is done, or has heard nothing for `timeout_s`."""
    async with open_session_topic(connection, session) as session_topic:
        await session_topic.send(participant.start())
        idle_timer, alive_sent_at = IdleTimer(timeout_s), time.monotonic()
        while not participant.is_done and not idle_timer.has_run_out(participant.accepted_count):
            answers = []
            for record in await session_topic.arrivals():
                with counting_drops(dropped):
                    if participant.is_briefed:
                        answers += participant.receive(record)
                    else:
                        replies = await _read_in_thread(
                            session_topic, participant, record, timeout_s / 4
                        )
                        answers += participant.send(replies)
            if (
                answers
                and not participant.is_done
                and time.monotonic() - alive_sent_at > timeout_s / 4
            ):
                answers.append(participant.alive())
                alive_sent_at = time.monotonic()
            await session_topic.send(answers)


async def _read_in_thread(
    session_topic: SessionTopic,
    participant: Participant,
    record: bytes | None,
    alive_every_s: float,
) -> list[OutgoingMessage]:
    """Read a record in a thread, and meanwhile tell the service that the agent is alive.

    The brief can take long, since ephemerides are read for it and a lone agent solves it at once.
    """
    reading = asyncio.ensure_future(asyncio.to_thread(participant.read, record))
    try:
        while not (await asyncio.wait([reading], timeout=alive_every_s))[0]:
            await session_topic.send([participant.alive()])
        return reading.result()
    finally:
        reading.cancel()
