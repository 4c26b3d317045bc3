"""Queries through a worker's HTTP API."""

import http.client
import ipaddress
import json
import logging
import urllib.error
import urllib.request
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

import msgspec

from sketchpipe.schemas.errors import ConfigError, QueryError, SketchpipeError, UnavailableError
from sketchpipe.schemas.queries import FRESHNESS_HEADER, Query, error_for

_SETTING = "set SKETCHPIPE_URL or --url"
_MAX_ANSWER_BYTES = 2**30
_NOT_PARAMETERS = ("op", "stream", "keys", "baseline_keys", "items")
# A field that each answer must have. Without it, some other service is on the port.
_FIELD = {
    "streams": "streams",
    "keys": "keys",
    "anomalies": "anomalies",
    "changes": "keys",
    "alerts": "alerts",
    "summary": "count",
    "drift": "change",
    "timeline": "points",
}


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Following a redirect would send the token to another address."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Api:
    def __init__(self, url: str, token: str | None, max_request_bytes: int) -> None:
        self._max_request_bytes = max_request_bytes
        self._url, host = _parse_url(url)
        if token and not (token.isascii() and token.isprintable()):
            raise ConfigError("the token (SKETCHPIPE_TOKEN) must be printable ASCII on one line")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        proxies = urllib.request.ProxyHandler({} if _is_loopback(host) else None)
        self._opener = urllib.request.build_opener(proxies, _NoRedirects)

    def ask(self, query: Query, timeout_s: float) -> dict[str, Any] | bytes:
        """The bytes of a sketch, and otherwise the parsed JSON."""
        path = _path(query)
        if len(path) > self._max_request_bytes:
            raise QueryError(
                f"the query takes {len(path):,} bytes, above limits.request_bytes "
                f"({self._max_request_bytes:,}): use a prefix or fewer keys"
            )
        status, body = self._get(path, timeout_s)
        if status == 200 and query.op == "sketch":
            return body
        answer = _json_object(body)
        if answer is not None and status == 200 and _FIELD[query.op] in answer:
            return answer
        if answer is not None and isinstance(answer.get("error"), str):
            hint = " (set SKETCHPIPE_TOKEN)" if status == 401 else ""
            raise error_for(413 if status == 414 else status, answer["error"] + hint)
        what = "a redirect, which is not followed" if status // 100 == 3 else "no sketchpipe answer"
        kind = UnavailableError if status in (502, 503, 504) else SketchpipeError
        raise kind(f"{self._url} gave status {status} and {what} ({_SETTING})")

    def _get(self, path: str, timeout_s: float) -> tuple[int, bytes]:
        request = urllib.request.Request(self._url + path, headers=self._headers)
        try:
            try:
                response = self._opener.open(request, timeout=timeout_s)
            except urllib.error.HTTPError as refusal:
                response = refusal
            with response:
                body = bytearray()
                while chunk := response.read(2**20):
                    body += chunk
                    if len(body) > _MAX_ANSWER_BYTES:
                        raise QueryError(f"the answer from {self._url} is larger than 1 GiB")
                if response.length:
                    raise ConnectionError("the answer was cut short")
                pass_on_warnings(_json_object(response.headers.get(FRESHNESS_HEADER, "").encode()))
                return response.status, bytes(body)
        except (OSError, http.client.HTTPException, UnicodeError) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            detail = getattr(cause, "strerror", None) or " ".join(str(cause).split())[:200]
            if isinstance(cause, TimeoutError):
                detail = f"no answer within the timeout of {timeout_s:g} s"
            raise UnavailableError(
                f"cannot reach the API at {self._url} ({_SETTING}): {detail}"
            ) from None


def pass_on_warnings(freshness: dict[str, Any] | None) -> None:
    """Log an answer's warnings, since a sketch object has no place for them."""
    for warning in (freshness or {}).get("warnings") or ():
        logging.getLogger("sketchpipe.client").warning("%s", warning)


def _path(query: Query) -> str:
    if query.op == "streams":
        return "/v1/streams"
    fields = msgspec.to_builtins(query)
    # The API ignores a blank parameter, and an empty prefix matches every key.
    parameters = [] if query.prefix == "" else [("key", key) for key in query.keys]
    parameters += [("baseline_key", key) for key in query.baseline_keys]
    parameters += [("item", item) for item in query.items]
    parameters += [(name, value) for name, value in fields.items() if name not in _NOT_PARAMETERS]
    path = f"/v1/streams/{quote(query.stream, safe='')}/{query.op}"
    if parameters:
        path += "?" + urlencode(parameters, quote_via=quote)
    return path


def _json_object(body: bytes) -> dict[str, Any] | None:
    try:
        value = json.loads(body)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def _parse_url(url: str) -> tuple[str, str]:
    """The base URL and its host. A bad one is not repeated, as it may hold a password."""
    url = (url if "://" in url else f"http://{url}").rstrip("/")
    try:
        parts = urlsplit(url)
        plain = not (parts.username or parts.password or parts.query or parts.fragment)
        if plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url, parts.hostname
    except ValueError:
        pass
    raise ConfigError(f"the API's address must look like http://HOST:PORT ({_SETTING})")


def _is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rstrip(".").rpartition(".")[2] == "localhost"
    return address.is_loopback or address.is_unspecified
