"""Builds the TLS context of a client from PEM files."""

import ssl
from pathlib import Path

from safemargin.errors import SetupError


def tls_context(
    ca_file: Path | None,
    cert_file: Path | None = None,
    key_file: Path | None = None,
    *,
    also_trust_system: bool = False,
) -> ssl.SSLContext:
    """Return a context that verifies servers, and presents the client certificate if given.

    The authorities in `ca_file` replace those of the system, unless `also_trust_system` is set.
    """
    file = ca_file
    try:
        context = ssl.create_default_context(cafile=file)
        if also_trust_system:
            context.load_default_certs()
        if file := cert_file:
            # Without a password, OpenSSL would prompt for one if the key is encrypted.
            context.load_cert_chain(file, key_file, password="")
    except OSError as error:
        raise SetupError(
            f"cannot load the certificate {file} ({error.strerror or error}); "
            "certificates and keys must be PEM, and the key unencrypted"
        ) from None
    return context


def is_untrusted_certificate(error: Exception) -> bool:
    """Return True if a request failed because the server's certificate could not be verified."""
    return "CERTIFICATE_VERIFY_FAILED" in str(error)
