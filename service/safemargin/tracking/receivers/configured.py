"""Builds the receivers that the settings name."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydantic import SecretStr

from safemargin.errors import SetupError
from safemargin.stream.kafka.settings import secret
from safemargin.tracking.receivers.alertmanager import Alertmanager
from safemargin.tracking.receivers.http import checked_url
from safemargin.tracking.receivers.receiver import Receiver
from safemargin.tracking.receivers.webhook import Webhook
from safemargin.tracking.settings import TrackSettings


def receivers_in(settings: TrackSettings) -> list[Receiver]:
    """Return every receiver, or raise `SetupError` for a URL that cannot work.

    A receiver is named after its service, as in `email` and `email-2`. So no name holds a secret,
    and a receiver keeps its queue when a wrong password in its URL is put right.
    """
    counts: Counter[str] = Counter()

    def next_name(service: str) -> str:
        counts[service] += 1
        return service if counts[service] == 1 else f"{service}-{counts[service]}"

    found: list[Receiver] = []
    if (url := secret(settings.webhook, settings.webhook_file)) is not None:
        found.append(Webhook(url, settings.webhook_interval_s))
    for number, url in enumerate(_urls(settings.notify, settings.notify_file), 1):
        # Apprise is slow to import, and only those who use it should wait for that.
        from safemargin.tracking.receivers.pager import Pager, service_of

        name = next_name(service_of(url, f"notify URL number {number}"))
        found.append(Pager(name, url, settings.notify_from, settings.webhook_interval_s))
    for url in _urls(settings.alertmanager, settings.alertmanager_file):
        found.append(Alertmanager(next_name("alertmanager"), url))
    return found


def heartbeat_url_in(settings: TrackSettings) -> str | None:
    url = secret(settings.heartbeat, settings.heartbeat_file)
    return None if url is None else checked_url(url, "the heartbeat")


def secret_urls_in(settings: TrackSettings) -> Iterator[str]:
    """Yield the URL of each receiver."""
    yield secret(settings.webhook, settings.webhook_file) or ""
    yield from _urls(settings.notify, settings.notify_file)
    yield from _urls(settings.alertmanager, settings.alertmanager_file)


def _urls(given: Sequence[SecretStr], file: Path | None) -> list[str]:
    """Return the given URLs and those on the lines of a file, which may have comments."""
    lines = (line.strip() for line in (secret(None, file) or "").splitlines())
    in_file = [line for line in lines if line and not line.startswith("#")]
    if file and not in_file:
        raise SetupError(f"{file} holds no URL")
    return list(dict.fromkeys([*(url.get_secret_value() for url in given), *in_file]))
