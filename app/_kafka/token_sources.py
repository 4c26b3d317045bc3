"""Where OAuth tokens come from: an OIDC token endpoint, or a function that the settings name.

No message repeats what either answered or raised: it may hold a secret or a token.
"""

import base64
import contextlib
import inspect
import json
import pkgutil
import re
import ssl
import time
import urllib.request
from dataclasses import dataclass, field
from http.client import HTTPException
from typing import Any, Protocol
from urllib.error import HTTPError, URLError
from urllib.parse import quote, urlencode

from sketchpipe.app._kafka.tls import trusting
from sketchpipe.schemas._text import FIRST_MILLISECONDS
from sketchpipe.schemas.config import KafkaConfig
from sketchpipe.schemas.errors import ConfigError, UnavailableError

TIMEOUT_S = 5.0

_MAX_ANSWER_BYTES = 2**20
_UNSTATED_LIFETIME_S = 60
_MAX_LIFETIME_S = 86_400
_BEARER = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # RFC 6750
_ERRORS = re.compile(
    rb"invalid_(request|client|grant|scope)|unauthorized_client|unsupported_grant_type"
)


@dataclass(frozen=True)
class Token:
    value: str = field(repr=False)
    expires: float
    """Epoch seconds."""


class Source(Protocol):
    name: str

    def fetch(self) -> Token:
        """Raises UnavailableError."""


class Endpoint:
    """The client credentials grant of RFC 6749."""

    def __init__(self, kafka: KafkaConfig) -> None:
        self._url = kafka.oauth_token_url or ""
        self.name = f"the token endpoint at {self._url.partition('?')[0]} (kafka.oauth_token_url)"
        login = (
            quote(part or "", safe="")
            for part in (kafka.oauth_client_id, kafka.oauth_client_secret)
        )
        self._authorization = f"Basic {base64.b64encode(':'.join(login).encode()).decode()}"
        form = {
            "grant_type": "client_credentials",
            "scope": kafka.oauth_scope,
            "audience": kafka.oauth_audience,
        }
        self._form = urlencode({name: value for name, value in form.items() if value}).encode()
        context = trusting(kafka.oauth_ca_file, "kafka.oauth_ca_file")
        https = urllib.request.HTTPSHandler(context=context)
        self._opener = urllib.request.build_opener(https, _NoRedirects)

    def fetch(self) -> Token:
        asked, body = time.time(), self._post()
        try:
            answer = json.loads(body)
            value, lifetime = answer["access_token"], answer.get("expires_in")
            expires = None if lifetime is None else asked + float(lifetime)
        except (ValueError, TypeError, KeyError, RecursionError, OverflowError):
            raise UnavailableError(f"{self.name} answers with no access token") from None
        return _token(self.name, value, expires)

    def _post(self) -> bytes:
        headers = {"Authorization": self._authorization, "Accept": "application/json"}
        try:
            request = urllib.request.Request(self._url, self._form, headers)
            with self._opener.open(request, timeout=TIMEOUT_S) as response:
                return bytes(response.read(_MAX_ANSWER_BYTES))
        except HTTPError as error:
            with error:
                raise UnavailableError(self._refusal(error)) from None
        except (OSError, HTTPException, ValueError, OverflowError) as error:
            cause = error.reason if isinstance(error, URLError) else error
            if isinstance(cause, ssl.SSLError):
                detail = f"TLS failed with {cause.reason}: check kafka.oauth_ca_file"
            else:
                detail = getattr(cause, "strerror", None) or type(cause).__name__
            raise UnavailableError(f"cannot reach {self.name}: {detail}") from None

    def _refusal(self, error: HTTPError) -> str:
        if error.code not in (400, 401, 403):
            return f"{self.name} answers HTTP {error.code}"
        status = f"HTTP {error.code}"
        with contextlib.suppress(OSError, HTTPException):
            if known := _ERRORS.search(error.read(_MAX_ANSWER_BYTES)):
                status += f", {known[0].decode()}"
        return (
            f"{self.name} refuses our login ({status}): "
            "check kafka.oauth_client_id, oauth_client_secret and oauth_scope"
        )


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any, **__: Any) -> None:
        """Never follow a redirect: it would send the client's secret to another address."""


class Provider:
    """A user's function that returns a token, or a token and its expiry in epoch s or ms."""

    def __init__(self, kafka: KafkaConfig) -> None:
        self.name = f"the token provider {kafka.oauth_provider} (kafka.oauth_provider)"
        self._arguments = kafka.oauth_provider_arguments
        try:
            self._function = pkgutil.resolve_name(kafka.oauth_provider or "")
        except Exception as error:  # Importing runs the module.
            cause = error if isinstance(error, ImportError | AttributeError) else _kind(error)
            raise ConfigError(f"cannot load {self.name}: {cause}") from None
        if not callable(self._function) or inspect.iscoroutinefunction(self._function):
            raise ConfigError(f"{self.name} is not a plain function")
        try:
            with contextlib.suppress(ValueError):  # Compiled code may have no signature.
                inspect.signature(self._function).bind(**self._arguments)
        except TypeError as error:
            raise ConfigError(
                f"kafka.oauth_provider_arguments do not fit {self.name}: {error}"
            ) from None

    def fetch(self) -> Token:
        try:
            answer = self._function(**self._arguments)
        except Exception as error:
            raise UnavailableError(f"{self.name} failed: {_kind(error)}") from None
        match answer:
            case (value, int() | float() as expiry):
                return _token(
                    self.name, value, expiry / 1e3 if expiry > FIRST_MILLISECONDS else expiry
                )
            case str():
                return _token(self.name, answer, None)
        raise UnavailableError(f"{self.name} must return a token, or a token and its expiry")


def _kind(error: Exception) -> str:
    return f"it raised {type(error).__name__}"


def _token(source: str, value: object, expires: float | None) -> Token:
    if not (isinstance(value, str) and _BEARER.fullmatch(value)):
        raise UnavailableError(f"{source} gave something that is not a bearer token")
    now = time.time()
    if expires is None:
        expires = _claimed_expiry(value) or now + _UNSTATED_LIFETIME_S
    if not expires > now:
        raise UnavailableError(f"{source} gave a token that has expired, by this machine's clock")
    return Token(value, min(expires, now + _MAX_LIFETIME_S))


def _claimed_expiry(token: str) -> float | None:
    """The expiry that a JWT states. Checking its signature is left to the broker."""
    try:
        return float(json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"])
    except (ValueError, TypeError, LookupError, RecursionError, OverflowError):
        return None
