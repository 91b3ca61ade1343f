"""Supplies aiokafka with tokens for SASL OAUTHBEARER."""

from functools import partial

from aiokafka.abc import AbstractTokenProvider

from safemargin.errors import SetupError
from safemargin.stream.kafka.settings import KafkaSettings, secret
from safemargin.web.oauth import TokenCache, TokenEndpoint, TokenRefused
from safemargin.web.tls import tls_context


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Shares one cached token between all the clients of a connection."""

    def __init__(self, settings: KafkaSettings, url: str) -> None:
        self._settings = settings
        endpoint = TokenEndpoint(
            url,
            credentials=self._credentials,
            tls=partial(tls_context, settings.ssl_ca_file, also_trust_system=True),
            url_setting="SAFEMARGIN_SASL_OAUTH_TOKEN_URL",
            ca_setting="SAFEMARGIN_SSL_CA_FILE",
            scope=settings.sasl_oauth_scope,
        )
        self._cache = TokenCache(endpoint)

    def extensions(self) -> dict[str, str]:
        return self._settings.oauth_extensions()

    async def token(self) -> str:
        try:
            return await self._cache.token()
        except SetupError as error:  # aiokafka expects only an OSError from a failed login.
            raise TokenRefused(str(error)) from None

    def _credentials(self) -> tuple[str, str]:
        client_secret = secret(self._settings.sasl_password, self._settings.sasl_password_file)
        return self._settings.sasl_username or "", client_secret or ""
