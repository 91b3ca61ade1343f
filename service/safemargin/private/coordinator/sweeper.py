"""Deletes the session topics that a crash has left behind.

A session's id starts with the id of the connection that opened it. That connection is a member of
the coordinators' consumer group for as long as it lives, so the broker knows which topics are
orphans.
"""

import logging
import secrets
from collections.abc import Collection

from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection

log = logging.getLogger(__name__)


def new_session_id(connection: Connection) -> str:
    return f"{connection.id}-{secrets.token_hex(12)}"


async def sweep(connection: Connection, group: str, own_sessions: Collection[str]) -> None:
    """Delete the orphaned topics. `own_sessions` is a live view of this connection's sessions."""
    prefix = connection.settings.name(topics.SESSION)
    # Topics are listed before members, so a topic's owner cannot have joined in between.
    ids = [
        name.removeprefix(prefix)
        for name in await connection.admin.topic_names()
        if name.startswith(prefix)
    ]
    ids = [session for session in ids if session not in own_sessions and "." not in session]
    if not ids:
        return
    members = await connection.admin.connection_ids_in(connection.settings.name(group))
    if members is None:
        return
    others = members - {connection.id}
    if orphans := [prefix + session for session in ids if session.partition("-")[0] not in others]:
        await topics.delete(connection, orphans)
        log.info("Swept %d session topics whose owner is gone.", len(orphans))
