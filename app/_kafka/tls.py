"""TLS contexts from PEM files, with errors that name the settings."""

import ssl

from sketchpipe.schemas.errors import ConfigError


def trusting(ca_file: str | None, setting: str) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise _unusable(setting, error, "it holds no PEM certificate") from None
    # Python 3.13 turned this on. librdkafka and Python must accept the same certificates.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def load_certificate(
    context: ssl.SSLContext, cert_file: str, key_file: str | None, password: str | None, prefix: str
) -> None:
    """`prefix` is how the names of the three settings start."""
    try:
        # Given no password at all, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(cert_file, key_file, password or "")
    except (OSError, ValueError) as error:
        short = prefix.removeprefix("kafka.")
        raise _unusable(
            f"{prefix}cert_file and {short}key_file",
            error,
            f"they are not a PEM certificate and its key, or {short}key_password is wrong",
        ) from None


def _unusable(settings: str, error: Exception, otherwise: str) -> ConfigError:
    # The path is left out: people paste the key itself in its place.
    unread = isinstance(error, OSError) and not isinstance(error, ssl.SSLError)
    cause = getattr(error, "strerror", None) if unread else None
    return ConfigError(f"cannot use {settings}: {cause or otherwise}")
