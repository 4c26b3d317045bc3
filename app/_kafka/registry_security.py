"""The schema registry's security settings, as Confluent's client takes them."""

from typing import Any

from sketchpipe.app._kafka.tls import load_certificate, trusting
from sketchpipe.schemas.config import Config


def registry_security(config: Config) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if config.schema_registry_username:
        login = f"{config.schema_registry_username}:{config.schema_registry_password or ''}"
        settings["basic.auth.user.info"] = login
    if config.schema_registry_token:
        settings["bearer.auth.credentials.source"] = "STATIC_TOKEN"
        settings["bearer.auth.token"] = config.schema_registry_token
        # The client insists on these two, which only Confluent Cloud reads.
        settings["bearer.auth.logical.cluster"] = config.schema_registry_cluster or ""
        settings["bearer.auth.identity.pool.id"] = config.schema_registry_identity_pool or ""
    if config.schema_registry_ca_file:
        settings["ssl.ca.location"] = config.schema_registry_ca_file
    if certificate := config.schema_registry_cert_file:
        key, password = config.schema_registry_key_file, config.schema_registry_key_password
        # A bad file gets an error that names its setting.
        load_certificate(trusting(None, ""), certificate, key, password, "schema_registry_")
        settings["ssl.certificate.location"] = certificate
        settings["ssl.key.location"] = key
        settings["ssl.key.password"] = password
    return settings


def login_settings(config: Config) -> str:
    """What to check when the registry refuses us."""
    if config.schema_registry_token:
        return "schema_registry_token"
    if config.schema_registry_username:
        return "schema_registry_username and schema_registry_password"
    return "schema_registry_username and schema_registry_password, or schema_registry_token"
