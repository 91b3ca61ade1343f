"""Watches the data folder, and tells the service which objects' ephemerides have changed.

Nothing is kept on disk. On each connection the agent sends every object's digest, and the service
works out which are new.
"""

import asyncio
import logging
import time

from safemargin.errors import SetupError
from safemargin.private import news_topic
from safemargin.private.agent.folder import DataFolder
from safemargin.private.keys import Identity, Registry
from safemargin.private.protocol.news import Edition, News, seal_news
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.metadata import Operation
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.kafka.topics import Topic
from safemargin.stream.supervisor import first_of

log = logging.getLogger(__name__)

LOOK_EVERY_S = 1.0
TELL_ALL_EVERY_S = 6 * 3600  # The topic's retention must never drop an object's last digest.
WARN_AFTER_S = 60
OWN_TOPIC_WAIT_S = 10  # The service may read a changed registry a little later than we do.
# A file may still be being written, so a change is left to settle, but not for ever.
SETTLE_S, MOST_SETTLE_S = 2.5, 15.0


async def watch_folder(folder: DataFolder) -> None:
    """Look for changed files for ever, and read new ones whole so that faults show early."""
    while True:
        started = time.monotonic()
        await asyncio.to_thread(folder.refresh)
        look_s = time.monotonic() - started
        await asyncio.to_thread(folder.check_some, LOOK_EVERY_S, time.time() - SETTLE_S)
        # A huge folder is scanned less often.
        await asyncio.sleep(max(LOOK_EVERY_S, min(10 * look_s, 30)))


class EphemerisNotifier:
    """Decides which changes the service has yet to hear of, over one connection."""

    def __init__(self) -> None:
        self._told: dict[str, Edition] = {}
        self._told_all_unix_s: float | None = None
        self._waiting_since_unix_s: float | None = None

    def news(self, editions: dict[str, Edition], changed_unix_s: float, now: float) -> News | None:
        """Return the message to send now, if any. `changed_unix_s` is the folder's last change."""
        told = self._told
        if self._told_all_unix_s is None or abs(now - self._told_all_unix_s) > TELL_ALL_EVERY_S:
            self._told, self._told_all_unix_s, self._waiting_since_unix_s = editions, now, None
            return News(
                version=1, sent_unix_s=now, editions=editions, others_gone_unix_s=changed_unix_s
            )
        if editions is told:
            return None
        self._waiting_since_unix_s = self._waiting_since_unix_s or now
        is_settling = 0 <= now - changed_unix_s < SETTLE_S
        if is_settling and now - self._waiting_since_unix_s < MOST_SETTLE_S:
            return None
        self._told, self._waiting_since_unix_s = editions, None
        changed = {name: edition for name, edition in editions.items() if told.get(name) != edition}
        changed |= dict.fromkeys(told.keys() - editions.keys(), Edition("", changed_unix_s))
        return News(version=1, sent_unix_s=now, editions=changed) if changed else None


async def tell_service(connection: Connection, identity: Identity, folder: DataFolder) -> None:
    """Send news of ephemerides until the task is cancelled or the broker fails."""
    while True:
        registry = identity.registry
        topic = await _wait_for_topic(connection, identity, folder)
        try:
            await first_of(
                _tell(connection, topic, identity, folder),
                _until_outdated(connection, topic, identity, registry),
            )
        except SetupError as error:  # Sessions need no news, so they go on.
            log.warning("New ephemerides cannot renew verdicts: %s.", error)
            await asyncio.sleep(10 * WARN_AFTER_S)


async def _tell(
    connection: Connection, topic: Topic, identity: Identity, folder: DataFolder
) -> None:
    """Send the complete news, and then each change."""
    notifier, name = EphemerisNotifier(), connection.settings.name(topic)
    async with connection.publisher() as publisher:
        await publisher.prepare(name)
        while True:
            if news := notifier.news(folder.editions, folder.changed_unix_s, time.time()):
                record = Outgoing(name, identity.name.encode(), seal_news(identity, news))
                await publisher.send([record])
            await asyncio.sleep(LOOK_EVERY_S / 4)


async def _until_outdated(
    connection: Connection, topic: Topic, identity: Identity, registry: Registry
) -> None:
    """Return when the news must start afresh: the registry has changed, or our own topic has come.

    A service that did not know our key or our object may have dropped the earlier news.
    """
    is_second_best = _wants_own_topic(identity) and topic != news_topic.of(identity.name)
    while identity.registry is registry:
        await asyncio.sleep(OWN_TOPIC_WAIT_S / 2 if is_second_best else LOOK_EVERY_S / 4)
        if is_second_best and await _own_topic(connection, identity):
            return


async def _wait_for_topic(connection: Connection, identity: Identity, folder: DataFolder) -> Topic:
    """Wait until the service has made a news topic for us, and return it.

    Our own topic hides the news's timing. But without news an outdated `clear` would stand, so the
    shared topic serves if ours cannot be had.
    """
    started, has_warned = time.monotonic(), False
    while not (own := await _own_topic(connection, identity)):
        waited_s, shared = time.monotonic() - started, await news_topic.find_shared(connection)
        if shared and not _wants_own_topic(identity):
            return shared[0]
        if shared and waited_s > OWN_TOPIC_WAIT_S:
            log.warning(
                "The topic %s is missing, or we may not write to it. Either an ACL is missing, or "
                "the service's registry lacks our own_alerts, and then our results go to the "
                "common topic. Our news goes to %s, where other agents may see when it is sent.",
                *map(connection.settings.name, (news_topic.of(identity.name), shared[0])),
            )
            return shared[0]
        if waited_s > WARN_AFTER_S and folder.editions and not has_warned:
            has_warned = True
            log.warning(
                "New ephemerides cannot renew verdicts yet: the topic %s is not there to write to. "
                "The service may be down or of an older release, or an ACL may hide the topic.",
                connection.settings.name(news_topic.NEWS),
            )
        await asyncio.sleep(10 if waited_s > WARN_AFTER_S else LOOK_EVERY_S)
    return own


def _wants_own_topic(identity: Identity) -> bool:
    entry = identity.registry.operators.get(identity.name)
    return entry is not None and entry.own_alerts


async def _own_topic(connection: Connection, identity: Identity) -> Topic | None:
    """Return the operator's own news topic, if the registry gives it one that we may write to."""
    if not _wants_own_topic(identity):
        return None
    return next(iter(await news_topic.find_own(connection, [identity.name], Operation.WRITE)), None)
