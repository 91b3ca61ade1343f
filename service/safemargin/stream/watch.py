"""Follows the alerts topic, for `safemargin watch` and the demo."""

import asyncio
import logging
from collections.abc import Callable

from pydantic import ValidationError

from safemargin.assessment import Assessment
from safemargin.stream import events
from safemargin.stream.health import Health
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.records import Offsets, Record, records_in
from safemargin.stream.kafka.settings import KafkaSettings
from safemargin.stream.kafka.topic_reader import BEGINNING, END
from safemargin.stream.supervisor import supervise

log = logging.getLogger(__name__)


def assessment_in(record: Record) -> Assessment | None:
    """Return a margin event's assessment, or None for other events. A concern event repeats one."""
    if events.kind_of(record) != events.MARGIN:
        return None
    try:
        return Assessment.model_validate_json(record.value or b"")
    except ValidationError:
        log.warning("Skipped %s: it is not an assessment.", events.source_of(record))
        return None


async def watch(
    settings: KafkaSettings,
    stop: asyncio.Event,
    on_alert: Callable[[Assessment], None],
    from_beginning: bool,
    announce: bool = True,
) -> None:
    """Follow the alerts without a consumer group. After an outage it goes on where it was."""
    topic = settings.name(topics.ALERTS)
    positions: Offsets = {}
    since = BEGINNING if from_beginning else END

    async def job(connection: Connection) -> None:
        await topics.ensure(connection, topics.ALERTS)
        async with connection.topic_reader(
            topics.ALERTS, offsets=positions, since_unix_s=since
        ) as topic_reader:
            if announce:
                log.info("Watching %s.", topic)
            while not stop.is_set():
                positions.update(topic_reader.positions)
                for record in records_in(await topic_reader.fetch()):
                    if assessment := assessment_in(record):
                        on_alert(assessment)

    await supervise(settings, Health(), stop, job)
