"""Checks an agent's ACLs, and logs whom it can work with and which objects have current data."""

import logging
from collections.abc import Collection
from datetime import UTC, datetime

from safemargin.errors import SetupError
from safemargin.private.agent.participant import ANY_PEER, reason_to_decline
from safemargin.private.agent.records import OwnRecords
from safemargin.private.keys import Identity
from safemargin.private.notes import some_of
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection

log = logging.getLogger(__name__)


async def check_acls(connection: Connection) -> None:
    """Raise a SetupError that names each ACL of an agent which this login lacks altogether.

    Otherwise an agent would report itself ready, and fail only in its first session. A broker
    refuses to describe a topic that no ACL covers, whether or not the topic exists.
    """
    invitations, sessions = map(connection.settings.name, (topics.INVITATIONS, topics.SESSION))
    needed = {
        invitations: f"Read on the topic {invitations}",
        f"{sessions}any": f"Read and Write on the topics that start with {sessions!r}",
    }
    lacking = []
    for topic, acl in needed.items():
        try:
            await connection.admin.describe_one(topic)
        except SetupError:
            lacking.append(acl)
    if lacking:
        raise SetupError(
            f"this login lacks {', and '.join(lacking)}. Ask the broker's keeper for an agent's "
            "ACLs, and check that SAFEMARGIN_TOPIC_PREFIX is the service's prefix"
        )


def log_peers(identity: Identity, allowed_peers: Collection[str]) -> None:
    """Log which operators of the registry the agent will work with, and which it will decline."""
    name, registry = identity.name, identity.registry
    others = registry.operators.keys() - {name}
    declined = {peer for peer in others if reason_to_decline(identity, peer, allowed_peers)}
    peers = [
        f"{peer} (sealed)" if registry.seals([name, peer]) else peer for peer in others - declined
    ]
    log.info("%s works with %s.", name, ", ".join(sorted(peers)) or "no other operator")
    if declined:
        log.info("%s declines %s, which --peer does not name.", name, ", ".join(sorted(declined)))
    if unknown := set(allowed_peers) - registry.operators.keys() - {ANY_PEER}:
        log.warning("The registry has no operator %s, named with --peer.", some_of(unknown))


def log_data(identity: Identity, records: OwnRecords) -> None:
    """Log which of the operator's objects have current data. This may read many files."""
    objects = set(identity.registry.operators[identity.name].objects)
    now = datetime.now(UTC)
    covered = objects & records.names_with_data(now, must_be_fresh=False)
    current = objects & records.names_with_data(now, must_be_fresh=True)
    counts = f"{len(current)} of {len(objects)} objects"
    log.info("Current data for %s: %s.", counts, some_of(current) or "none")
    if stale := covered - current:
        log.warning(
            "The data for %s is not dated within the last %g hours, so it cannot lower the level "
            "of a CDM that is made now.",
            some_of(stale),
            records.settings.max_record_age_h,
        )
    if lacking := objects - covered:
        log.warning("There is no data for %s that reaches past now.", some_of(lacking))
