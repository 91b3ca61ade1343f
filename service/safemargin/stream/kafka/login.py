"""Builds the clients' login options, and finds out why a login failed, which aiokafka only logs."""

import ssl
from typing import Any

from aiokafka import errors as kafka_errors
from aiokafka.conn import AIOKafkaConnection, OAuthAuthenticator, collect_hosts

from safemargin.errors import SetupError
from safemargin.stream.kafka.oauth import TokenProvider
from safemargin.stream.kafka.settings import KafkaSettings, secret
from safemargin.web.oauth import TokenRefused, TokenUnavailable
from safemargin.web.tls import tls_context


def login_options(settings: KafkaSettings) -> dict[str, Any]:
    """Return the TLS and SASL arguments that every aiokafka client takes."""
    tls_files = settings.ssl_ca_file, settings.ssl_cert_file, settings.ssl_key_file
    token_url = settings.sasl_oauth_token_url
    return {
        "security_protocol": settings.security_protocol,
        "ssl_context": tls_context(*tls_files) if "SSL" in settings.security_protocol else None,
        "sasl_mechanism": settings.sasl_mechanism,
        "sasl_plain_username": settings.sasl_username,
        "sasl_plain_password": secret(settings.sasl_password, settings.sasl_password_file),
        "sasl_oauth_token_provider": TokenProvider(settings, token_url) if token_url else None,
    }


class _RefusalAwareAuthenticator(OAuthAuthenticator):  # type: ignore[misc]
    """Raises on the challenge that refuses a token (RFC 7628), which aiokafka takes for success."""

    async def step(self, payload: bytes | None) -> Any:
        if payload:
            raise kafka_errors.SaslAuthenticationFailed
        return await super().step(payload)


class _Probe(AIOKafkaConnection):  # type: ignore[misc]
    def authenticator_oauth(self) -> OAuthAuthenticator:
        return _RefusalAwareAuthenticator(sasl_oauth_token_provider=self._sasl_oauth_token_provider)


async def diagnose_login(settings: KafkaSettings, options: dict[str, Any]) -> str:
    """Log in once more and return why that fails. Raise `SetupError` if no retry could help."""
    host, port, _ = collect_hosts(settings.bootstrap)[0]
    probe = _Probe(host, port, request_timeout_ms=5000, **options)
    try:
        await probe.connect()
    except TokenRefused as error:
        raise SetupError(f"authentication failed: {error}") from None
    except TokenUnavailable as error:
        return str(error)
    except ssl.SSLCertVerificationError as error:
        raise SetupError(
            f"the certificate of the broker at {host}:{port} is not trusted "
            f"({error.verify_message}); set SAFEMARGIN_SSL_CA_FILE to its issuer's certificate"
        ) from None
    except kafka_errors.SaslAuthenticationFailed:
        what = "token" if settings.sasl_oauth_token_url else "user name or password"
        raise SetupError(
            f"authentication failed: the broker at {host}:{port} refused the {what} "
            f"for {settings.sasl_mechanism}"
        ) from None
    except (kafka_errors.UnsupportedSaslMechanismError, kafka_errors.IllegalSaslStateError):
        raise SetupError(
            f"the broker at {host}:{port} does not offer SASL {settings.sasl_mechanism}; "
            "check SAFEMARGIN_SASL_MECHANISM and SAFEMARGIN_SECURITY_PROTOCOL"
        ) from None
    except ConnectionRefusedError:
        return "connection refused"
    except (kafka_errors.KafkaError, ssl.SSLError, ConnectionError):
        return "it closed the connection; check SAFEMARGIN_SECURITY_PROTOCOL"
    except OSError as error:
        return error.strerror or "no answer"
    probe.close()
    return "it gave no metadata; if it needs SASL, set SAFEMARGIN_SECURITY_PROTOCOL"
