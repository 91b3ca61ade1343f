"""Defines the settings of `safemargin feed`, most of which start with SAFEMARGIN_FEED_."""

import hashlib
import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import urlsplit

from pydantic import Field, PositiveFloat, SecretStr, field_validator

from safemargin.errors import SetupError
from safemargin.stream.kafka.settings import KafkaSettings, Port, secret
from safemargin.web.loopback import is_loopback
from safemargin.web.tls import tls_context


class FeedSettings(KafkaSettings):
    host: str = "127.0.0.1"
    metrics_port: Port | None = None

    feed_url: str | None = None
    feed_token_url: str | None = None
    feed_user: SecretStr | None = None
    feed_user_file: Path | None = None
    feed_password: SecretStr | None = None
    feed_password_file: Path | None = None
    feed_cert_file: Path | None = None
    feed_key_file: Path | None = None
    feed_ca_file: Path | None = None
    feed_organization: str | None = None  # TraCSS is asked for this operator's CDMs only.

    feed_interval_s: PositiveFloat | None = Field(None, le=7 * 86_400)  # None is the provider's.
    feed_backlog_days: float | None = Field(None, ge=0, le=36_500)  # None fetches all.
    feed_events_per_hour: int = Field(1, ge=0, le=100)
    feed_settle_s: float = Field(2, ge=0, le=3600)

    @field_validator("feed_url", "feed_token_url")
    @classmethod
    def _keeps_secrets(cls, url: str | None) -> str | None:
        """Refuse a URL that is malformed, or that would expose the login."""
        if url is None:
            return None
        parts = urlsplit(url)
        is_plain = url.isprintable() and not parts.query and not parts.fragment
        if parts.scheme not in ("http", "https") or not parts.hostname or not is_plain:
            raise ValueError("expected https://HOST[:PORT][/PATH]")
        if parts.port == 0:  # Reading the port also raises if it is not a number.
            raise ValueError("the port cannot be 0")
        if parts.username or parts.password:
            raise ValueError("put the login in SAFEMARGIN_FEED_USER and SAFEMARGIN_FEED_PASSWORD")
        if parts.scheme == "http" and not is_loopback(parts.hostname):
            raise ValueError("use https: plain http would show the login to the network")
        return url.rstrip("/")

    def user(self) -> str | None:
        return secret(self.feed_user, self.feed_user_file)

    def password(self) -> str | None:
        return secret(self.feed_password, self.feed_password_file)

    def login(self, meaning: str) -> tuple[str, str]:
        """Return the user and the password, or ask for them by what they mean to this provider.

        Their files are read each time, so that a new password needs no restart.
        """
        user, password = self.user(), self.password()
        if not user or not password:
            raise SetupError(
                f"set SAFEMARGIN_FEED_USER and SAFEMARGIN_FEED_PASSWORD (or …_FILE) to {meaning}"
            )
        return user, password

    def tls(self) -> ssl.SSLContext:
        return tls_context(self.feed_ca_file, self.feed_cert_file, self.feed_key_file)

    def account_at(self, url: str) -> str:
        """Return the account's name for its cursor.

        Another host or user sees other CDMs, and so starts afresh.
        """
        user = hashlib.sha256((self.user() or "").lower().encode()).hexdigest()[:8]
        return f"{urlsplit(url).hostname}/{user}"

    def backlog_start(self) -> datetime | None:
        """Return the creation time at which a first poll starts, or None to fetch everything."""
        if self.feed_backlog_days is None:
            return None
        return datetime.now(UTC).replace(microsecond=0) - timedelta(days=self.feed_backlog_days)
