"""Defines the tracker's settings for priorities and for the people who act on the board."""

from pathlib import Path
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from safemargin.assessment.policy import Probability
from safemargin.settings import Settings


class HandlingSettings(Settings):
    """The settings that say what is urgent, who may act, and how they are reminded."""

    decision_lead_hours: float = Field(24, ge=0, le=30 * 24)
    pc_concern: Probability = 1e-4  # The service reads the same variable.
    users_file: Path | None = None
    board_url: str | None = None
    remind_minutes: float = Field(60, ge=0, le=30 * 24 * 60)  # 0 turns reminders off.
    keep_handled_days: float = Field(366, gt=0, le=36500)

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
