"""Words the notes that say who was missing from a session, or how two registries differ.

The service and the agents log the same sentences, and a private result carries them. They name only
parties, objects and public keys.
"""

from collections.abc import Iterable, Iterator, Mapping

from safemargin.private.protocol.envelope import KeysDiffer
from safemargin.private.protocol.messages import Greeting
from safemargin.private.registry import display_name
from safemargin.text import printable

_MOST_NAMED = 10

_DECLINE_WORDS = {
    "peer_unknown": "{name} does not list {peer} in its registry",
    "peer_not_allowed": "{name} does not allow {peer} with --peer",
    "sealed_required": "the registry of {name} asks for a sealed session, unlike the service's",
    "service_key_unlisted": "{name} does not list the key with which the service writes",
    "key_not_held": "the service lists a key under {name}, who does not hold it",
    "sealed_unsupported": "the agent of {name} is too old for a sealed session",
}


def some_of(names: Iterable[str]) -> str:
    """List names in order, and only count those that would make the line too long."""
    ordered = sorted(names)
    rest = f" and {len(ordered) - _MOST_NAMED} more" if len(ordered) > _MOST_NAMED else ""
    return printable(", ".join(ordered[:_MOST_NAMED])) + rest


def declined(name: str, peer: str | None, reason: str) -> str:
    """Say why an agent declined a session. One of an earlier release gives no reason."""
    words = _DECLINE_WORDS.get(reason, "{name} declined; see its registry and its --peer")
    return words.format(name=name, peer=peer)


def unlisted_objects(name: str, owners: Mapping[str, str], verb: str = "does") -> list[str]:
    """Say that a party's registry lacks these objects, which another has under `owners`."""
    return [
        f"{name} {verb} not list {some_of(o for o in owners if owners[o] == owner)} under {owner}"
        for owner in sorted({*owners.values()})
    ]


def key_differences(greetings: Mapping[str, Greeting]) -> Iterator[str]:
    """Yield a note for each key that keeps one of two agents from reading the other's records."""
    keys = {name: greeting.keys for name, greeting in greetings.items() if greeting.keys}
    if len(keys) < 2:
        return
    for name, peer in (tuple(keys), tuple(reversed(keys))):
        listed, theirs = keys[name].of_peer, keys[peer]
        if theirs.writing not in listed:
            yield _unlisted_key(name, theirs.writing, peer)
        elif listed[0] not in theirs.held:
            yield _unheld_key(name, listed[0], peer)


def unreadable(drop: KeysDiffer) -> str:
    """Say which key kept a record from opening, if its unencrypted route tells the truth."""
    route = drop.route
    sender, recipient = display_name(route.sender), display_name(route.recipient)
    if drop.is_sender_key_listed:
        return _unheld_key(sender, route.recipient_key, recipient)
    return _unlisted_key(recipient, route.sender_key, sender)


def _unlisted_key(name: str, key_id: str, holder: str) -> str:
    """Say that a party's registry lacks the key with which another party writes."""
    return f"{name} does not list the key {key_id} under {holder}"


def _unheld_key(name: str, key_id: str, supposed_holder: str) -> str:
    """Say that a party writes to a key which the recipient does not have."""
    return f"{name} lists the key {key_id} under {supposed_holder}, who does not hold it"
