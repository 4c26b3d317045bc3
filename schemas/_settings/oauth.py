"""The rules of the `oauth_` settings of `[kafka]`. No message repeats a value."""

import re
from collections.abc import Mapping
from typing import Any

from sketchpipe.schemas.errors import ConfigError

OAUTH_PROPERTIES = {
    "oauth_token_url": "sasl.oauthbearer.token.endpoint.url",
    "oauth_client_id": "sasl.oauthbearer.client.id",
    "oauth_client_secret": "sasl.oauthbearer.client.secret",
    "oauth_scope": "sasl.oauthbearer.scope",
    "oauth_extensions": "sasl.oauthbearer.extensions",
    "oauth_ca_file": "https.ca.location",
}
OAUTH_SETTINGS = (*OAUTH_PROPERTIES, "oauth_audience", "oauth_provider")
OAUTH_NEEDS = {
    "oauth_token_url": ["oauth_client_id", "oauth_client_secret"],
    "oauth_client_id": ["oauth_token_url"],
    "oauth_client_secret": ["oauth_token_url"],
    "oauth_scope": ["oauth_token_url"],
    "oauth_audience": ["oauth_token_url"],
    "oauth_ca_file": ["oauth_token_url"],
    "oauth_provider_arguments": ["oauth_provider"],
}

_DOTTED = r"[^\W\d]\w*(\.[^\W\d]\w*)*"
_EXTENSION = r" *(?!auth=)[A-Za-z]+=[!-+\--~]+ *"  # RFC 7628 keeps `auth` for the token.
_FORMS = {
    "oauth_token_url": (
        r"(?a)https?://(?=[!-~]+$)([\w.-]+|\[[\da-fA-F:]+\])(:\d{1,5})?([/?][^#]*)?",
        "https://HOST/PATH; a login belongs in oauth_client_id and oauth_client_secret",
    ),
    "oauth_provider": (f"{_DOTTED}:{_DOTTED}", "MODULE:FUNCTION"),
    "oauth_extensions": (f"{_EXTENSION}(,{_EXTENSION})*", "NAME=VALUE,NAME=VALUE"),
}


def check_oauth(given: Mapping[str, Any]) -> None:
    """Takes the security settings that are set."""
    ours = [setting for setting in given if setting.startswith("oauth_")]
    if given.get("sasl_mechanism") != "OAUTHBEARER":
        if ours:
            raise ConfigError(f"kafka.{ours[0]} needs kafka.sasl_mechanism OAUTHBEARER")
        return
    for setting in ("sasl_username", "sasl_password"):
        if setting in given:
            raise ConfigError(f"kafka.{setting} is set, and OAUTHBEARER would not use it")
    if ("oauth_token_url" in given) == ("oauth_provider" in given):
        raise ConfigError(
            "kafka.sasl_mechanism OAUTHBEARER needs either kafka.oauth_token_url or "
            "kafka.oauth_provider, and not both"
        )
    for setting, (pattern, form) in _FORMS.items():
        if setting in given and not re.fullmatch(pattern, given[setting]):
            raise ConfigError(f"kafka.{setting} takes {form}")
    if "oauth_ca_file" in given and given.get("oauth_token_url", "").startswith("http:"):
        raise ConfigError("kafka.oauth_ca_file needs an https:// kafka.oauth_token_url")
