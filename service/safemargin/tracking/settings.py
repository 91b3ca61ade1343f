"""Defines the settings of `safemargin track`, which docs/operations.md explains."""

import json
import re
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, SecretStr, field_validator
from pydantic_settings import NoDecode

from safemargin.assessment.policy import Probability
from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.stream.kafka.settings import KafkaSettings, Port
from safemargin.tracking.priority import Priority

_YEAR_HOURS = 8766
_EVERY_ADDRESS = ("", "0.0.0.0", "::")
_BETWEEN_URLS = re.compile(r"[\s,]+(?=\w+://)")  # A URL may itself hold commas and spaces.


def _as_urls(value: Any) -> Any:
    """Accept a list, a JSON list, or one text with spaces or commas between its URLs."""
    if isinstance(value, str):
        try:
            value = json.loads(value) if value.lstrip().startswith("[") else [value]
        except ValueError:
            raise ValueError("expected URLs with spaces between them, or a JSON list") from None
    if not (isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)):
        return value
    return [url for each in value for url in _BETWEEN_URLS.split(each.strip()) if url]


SecretUrls = Annotated[tuple[SecretStr, ...], NoDecode, BeforeValidator(_as_urls)]


class TrackSettings(KafkaSettings, WhatIfSettings):
    """The settings of the board, the database, the priorities and the receivers."""

    host: str = "127.0.0.1"
    http_port: Port = 8080
    board_secret_file: Path | None = None
    database: SecretStr | None = None
    database_file: Path | None = None
    keep_days: float = Field(7, gt=0, le=36500)
    silent_after_hours: float = Field(9, gt=0, le=100 * _YEAR_HOURS)

    decision_lead_hours: float = Field(24, ge=0, le=30 * 24)
    pc_concern: Probability = 1e-4  # The service reads the same variable.
    users_file: Path | None = None
    board_url: str | None = None
    remind_minutes: float = Field(60, ge=0, le=30 * 24 * 60)  # 0 turns reminders off.
    keep_handled_days: float = Field(366, gt=0, le=36500)

    webhook: SecretStr | None = None
    webhook_file: Path | None = None
    webhook_concerns_only: bool = False
    webhook_interval_s: float = Field(1, ge=0, le=3600)
    private_hold_s: float = Field(15, ge=0, le=3600)
    unknown_near_hours: float = Field(24, ge=0, le=100 * _YEAR_HOURS)

    notify: SecretUrls = ()
    notify_file: Path | None = None
    notify_from: Priority = "act"
    alertmanager: SecretUrls = ()
    alertmanager_file: Path | None = None
    heartbeat: SecretStr | None = None
    heartbeat_file: Path | None = None
    fault_after_s: float = Field(120, ge=0, le=86_400)

    @field_validator("board_url")
    @classmethod
    def _is_a_plain_address(cls, url: str | None) -> str | None:
        """Refuse what a post could not link to, and a password that every post would show."""
        if url is None:
            return None
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or len(url.split()) > 1:
            raise ValueError("it must be an http:// or https:// URL")
        if parts.username or parts.password or parts.query or parts.fragment:
            raise ValueError("it must have no user name, password, query or fragment")
        return url.strip().rstrip("#?/") + "/"

    def page_url(self, conjunction_id: str) -> str | None:
        """Return the address of a conjunction's page, or None if the board's is not known.

        Without `board_url`, it is where the board listens, if that is one address and port.
        """
        board_url = self.board_url
        if not board_url and self.http_port and self.host not in _EVERY_ADDRESS:
            host = f"[{self.host}]" if ":" in self.host else self.host
            board_url = f"http://{host}:{self.http_port}/"
        return board_url and f"{board_url}#{conjunction_id}"
