"""The settings that say how to reach Kafka and what its topics are called."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from aiokafka.conn import collect_hosts
from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, field_validator, model_validator

from safemargin.errors import SetupError
from safemargin.settings import Settings

Port = Annotated[int, Field(ge=0, le=65535)]
_EXTENSION = r" *(?!auth=)[A-Za-z]+=[ -~]+"  # RFC 7628 defines this form.


def secret(value: SecretStr | None, file: Path | None) -> str | None:
    """Return a secret from its file, if one is named, or else from its value."""
    if file is None:
        return value.get_secret_value() if value else None
    try:
        return file.read_text().rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        raise SetupError(f"cannot read the secret in {file}: {type(error).__name__}") from None


class KafkaSettings(Settings):
    """The settings that every command which uses Kafka shares."""

    bootstrap: str = "127.0.0.1:9092"
    topic_prefix: str = Field("safemargin", pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,149}$")
    partitions: PositiveInt = 6
    replication: PositiveInt | None = None  # None leaves it to the broker.
    retention_days: PositiveFloat = 30
    ack_timeout_s: PositiveFloat = 30
    group_timeout_s: float = Field(10, ge=1, le=2_000_000)  # Kafka's limit is 2³¹ ms.

    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    ssl_ca_file: Path | None = None
    ssl_cert_file: Path | None = None
    ssl_key_file: Path | None = None
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = "PLAIN"
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None
    sasl_password_file: Path | None = None
    sasl_oauth_token_url: str | None = None
    sasl_oauth_scope: str | None = None
    sasl_oauth_extensions: str = ""

    @field_validator("security_protocol", "sasl_mechanism", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.upper() if isinstance(value, str) else value

    @field_validator("bootstrap")
    @classmethod
    def _has_hosts(cls, value: str) -> str:
        try:
            if all(host and 0 < port < 65536 for host, port, _ in collect_hosts(value)):
                return value
        except ValueError:
            pass
        raise ValueError("expected HOST:PORT, or several with commas between them")

    @field_validator("sasl_oauth_token_url")
    @classmethod
    def _keeps_the_secret(cls, value: str | None) -> str | None:
        if value is None:
            return None
        url = urlsplit(value)
        is_local = url.scheme == "http" and url.hostname in ("127.0.0.1", "::1", "localhost")
        if not (url.hostname and url.port != 0 and (url.scheme == "https" or is_local)):
            raise ValueError("expected an https:// URL, since the client secret is sent there")
        if url.username is not None:
            raise ValueError("the client id and secret belong in settings of their own")
        return value

    @field_validator("sasl_oauth_extensions")
    @classmethod
    def _is_pairs(cls, value: str) -> str:
        if value and not all(re.fullmatch(_EXTENSION, pair) for pair in value.split(",")):
            raise ValueError("expected name=value, or several with commas between them")
        return value

    @model_validator(mode="after")
    def _security_is_complete(self) -> Self:
        uses_sasl, has_password = (
            "SASL" in self.security_protocol,
            self.sasl_password or self.sasl_password_file,
        )
        if uses_sasl and not (self.sasl_username and has_password):
            raise ValueError(
                "SASL needs SAFEMARGIN_SASL_USERNAME and SAFEMARGIN_SASL_PASSWORD[_FILE]"
            )
        if (self.sasl_mechanism == "OAUTHBEARER") != bool(self.sasl_oauth_token_url):
            raise ValueError(
                "SAFEMARGIN_SASL_MECHANISM=OAUTHBEARER and SAFEMARGIN_SASL_OAUTH_TOKEN_URL need "
                "each other"
            )
        if self.sasl_oauth_token_url and not uses_sasl:
            raise ValueError(
                "OAUTHBEARER needs SAFEMARGIN_SECURITY_PROTOCOL=SASL_SSL or SASL_PLAINTEXT"
            )
        if has_password and not uses_sasl:
            raise ValueError(
                "a password needs SAFEMARGIN_SECURITY_PROTOCOL=SASL_SSL or SASL_PLAINTEXT"
            )
        if (self.ssl_ca_file or self.ssl_cert_file) and "SSL" not in self.security_protocol:
            raise ValueError("a certificate needs SAFEMARGIN_SECURITY_PROTOCOL=SSL or SASL_SSL")
        return self

    def name(self, suffix: str) -> str:
        """Return the full name of a topic or a consumer group, with the prefix."""
        return f"{self.topic_prefix}.{suffix}"

    def oauth_extensions(self) -> dict[str, str]:
        pairs = (pair.strip().partition("=") for pair in self.sasl_oauth_extensions.split(","))
        return {name: value for name, _, value in pairs if name}
