"""The rules of the schema registry's settings. No message repeats a value."""

import re
from collections.abc import Mapping
from typing import Any

from sketchpipe.schemas.errors import ConfigError

_PREFIX = "schema_registry_"
_URLS = re.compile(r"https?://[^\s@?#,]+(, ?https?://[^\s@?#,]+)*")
_HEADER = re.compile(r"[!-~]{1,16384}")
_NEEDS = {
    "cert_file": "key_file",
    "key_file": "cert_file",
    "key_password": "key_file",
    "cluster": "token",
    "identity_pool": "token",
}


def check(settings: Mapping[str, Any]) -> None:
    """Takes the top-level settings, once their types are checked."""
    given = {
        name.removeprefix(_PREFIX): value
        for name, value in settings.items()
        if name.startswith(_PREFIX) and value
    }
    url = given.get("url", "")
    if url and not _URLS.fullmatch(url):
        raise ConfigError(
            "schema_registry_url takes http://HOST:PORT or https://…; a login belongs in "
            "schema_registry_username and schema_registry_password"
        )
    for name, other in _NEEDS.items():
        if name in given and other not in given:
            raise ConfigError(f"{_PREFIX}{name} needs {_PREFIX}{other}")
    for name in ("token", "cluster", "identity_pool"):
        if name in given and not _HEADER.fullmatch(given[name]):
            raise ConfigError(
                f"{_PREFIX}{name} must be up to 16,384 printable ASCII characters, without spaces"
            )
    if "token" in given and "username" in given:
        raise ConfigError("give schema_registry_token or schema_registry_username, not both")
    if "cert_file" in given and "http://" in url:
        raise ConfigError("schema_registry_cert_file needs an https:// schema_registry_url")
