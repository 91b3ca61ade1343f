"""Carries a participant through its session on Kafka."""

import asyncio
import time

from prometheus_client import Counter

from safemargin.private.agent.participant import Participant
from safemargin.private.line import Line, Patience, counting_drops, open_line
from safemargin.private.protocol.envelope import Note
from safemargin.stream.kafka.connection import Connection


async def converse(
    connection: Connection,
    session: str,
    participant: Participant,
    timeout_s: float,
    dropped: Counter,
) -> None:
    """Ends when the participant is done, or has heard nothing for `timeout_s`."""
    async with open_line(connection, session) as line:
        await line.send(participant.start())
        patience, told_at = Patience(timeout_s), time.monotonic()
        while not participant.is_done and not patience.has_run_out(participant.letters):
            answers = []
            for record in await line.arrivals():
                with counting_drops(dropped):
                    if participant.is_briefed:
                        answers += participant.receive(record)
                    else:
                        notes = await _read_slowly(line, participant, record, timeout_s / 4)
                        answers += participant.send(notes)
            if answers and not participant.is_done and time.monotonic() - told_at > timeout_s / 4:
                answers.append(participant.alive())
                told_at = time.monotonic()
            await line.send(answers)


async def _read_slowly(
    line: Line, participant: Participant, record: bytes | None, alive_every_s: float
) -> list[Note]:
    """A brief may take long: ephemerides are read for it, and alone it is solved at once."""
    reading = asyncio.ensure_future(asyncio.to_thread(participant.read, record))
    try:
        while not (await asyncio.wait([reading], timeout=alive_every_s))[0]:
            await line.send([participant.alive()])
        return reading.result()
    finally:
        reading.cancel()
