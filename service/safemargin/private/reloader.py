"""Keeps a party's identity in step with its registry and key files, so that it needs no restart."""

import asyncio
import logging
import time
from collections.abc import Callable
from pathlib import Path

from prometheus_client import CollectorRegistry, Gauge

from safemargin.errors import SetupError
from safemargin.private.keys import Identity, key_id, parse_keys, public_text
from safemargin.private.notes import some_of
from safemargin.private.registry import Registry, display_name, parse_registry, read_text

log = logging.getLogger(__name__)

LOOK_EVERY_S = 0.25
# A file is used only once it has stopped changing. Half of a registry can be valid TOML that lacks
# an operator or its `sealed`, so one that has become shorter must stand still for longer.
SETTLE_S, SHORTER_SETTLE_S = 0.5, 5.0


class _WatchedFile:
    """A small file that is compared by its content, however it is replaced or linked."""

    def __init__(self, path: Path, what: str) -> None:
        self.path, self._what = path, what
        self._seen = self._settled = (read_text(path, what), "")  # the text, or why there is none
        self._seen_since, self._last_length = 0.0, len(self.text())

    def text(self) -> str:
        """Return the file's last settled text, or raise a SetupError if it was unreadable."""
        text, fault = self._settled
        if fault:
            raise SetupError(fault)
        return text

    def look(self, now: float, shorter_settle_s: float) -> bool:
        """Read the file, and return True if it has just settled on something new."""
        try:
            seen = read_text(self.path, self._what), ""
        except SetupError as error:
            seen = "", str(error)
        if seen != self._seen:
            self._seen, self._seen_since = seen, now
        wait_s = shorter_settle_s if len(seen[0]) < self._last_length else SETTLE_S
        if seen == self._settled or now - self._seen_since < wait_s:
            return False
        self._settled = seen
        return True

    def mark_used(self) -> None:
        """Note that the settled text is in use, so that later ones are measured against it."""
        self._last_length = len(self.text())


class IdentityReloader:
    """Makes a party's `identity` from its two files, and updates it when they change.

    A file that cannot be used is refused in the log, and what it held before stays in use.
    """

    def __init__(self, name: str, key: Path, registry: Path, metrics: CollectorRegistry) -> None:
        self._registry_file = _WatchedFile(registry, "registry")
        self._key_file = _WatchedFile(key, "key")
        self._keys = parse_keys(self._key_file.text(), key)
        self.identity = Identity(
            name, self._keys, parse_registry(self._registry_file.text(), registry)
        )
        self._refused = Gauge(
            "safemargin_registry_refused",
            "1 while the registry or the key file on disk cannot be used.",
            registry=metrics,
        )

    async def run(self, on_change: Callable[[], None] = lambda: None) -> None:
        """Follow the files until cancelled, and call `on_change` right after each reload."""
        while True:
            if await asyncio.to_thread(self.look, time.monotonic()):
                self.reload()
                on_change()
            await asyncio.sleep(LOOK_EVERY_S)

    def look(self, now: float) -> bool:
        """Read both files, and return True if `reload` has something new to try."""
        has_new_registry = self._registry_file.look(now, SHORTER_SETTLE_S)
        return self._key_file.look(now, SETTLE_S) or has_new_registry

    def reload(self) -> None:
        """Update the identity from whichever of the two files can be used."""
        identity, before, faults = self.identity, self.identity.snapshot(), []
        try:
            self._keys = parse_keys(self._key_file.text(), self._key_file.path)
        except SetupError as error:
            faults.append(f"Keeping the last good key: {error}")
        try:
            self._use(parse_registry(self._registry_file.text(), self._registry_file.path))
            self._registry_file.mark_used()
        except SetupError as error:
            faults.append(f"Keeping the last good registry: {error}")
            self._use(before.registry)
        if identity.secret_keys[identity.writing_key] not in self._keys:
            faults.append(
                f"Keeping the last good key: the registry lists no key of {self._key_file.path} "
                f"under {display_name(identity.name)}, so a restart would fail"
            )
        for fault in faults:
            log.error("%s.", fault)
        if changes := _changes(before, identity):
            log.info("Reloaded: %s.", "; ".join(changes))
        elif not faults:
            log.info("Read the registry and the key again; no party or object has changed.")
        self._refused.set(bool(faults))

    def _use(self, registry: Registry) -> None:
        """Update the identity, keeping each earlier secret key that the registry still lists.

        Others may be writing to such a key yet, and the key file may have changed too early.
        """
        identity = self.identity
        entry = registry.parties.get(identity.name)
        listed = entry.public_keys if entry else []
        kept = [key for public, key in identity.secret_keys.items() if public in listed]
        is_file_listed = any(public_text(key) in listed for key in self._keys)
        keys = [*self._keys, *kept] if is_file_listed else [*kept, *self._keys]
        # Other parts notice a change by the registry being another object.
        identity.update(keys, identity.registry if registry == identity.registry else registry)


def _changes(before: Identity, after: Identity) -> list[str]:
    """Describe for the log how the registry and the keys have changed."""
    old, new = before.registry.parties, after.registry.parties
    changes = [f"{name} has left" for name in old if name not in new]
    for name, entry in new.items():
        if name not in old:
            changes.append(f"{name} has joined")
            continue
        for field, value in entry:
            previous = getattr(old[name], field)
            if field == "objects":
                gained, lost = {*value} - {*previous}, {*previous} - {*value}
                changes += [f"{name} gains {some_of(gained)}"] if gained else []
                changes += [f"{name} loses {some_of(lost)}"] if lost else []
            elif value != previous:
                changes.append(f"{field} of {display_name(name)} is {value or 'not set'}")
    if before.secret_keys.keys() != after.secret_keys.keys():
        changes.append(f"we hold the keys {some_of(map(key_id, after.secret_keys))}")
    if before.writing_key != after.writing_key:
        changes.append(f"we write with the key {key_id(after.writing_key)}")
    return changes
