"""Who may ask: where a worker may listen, and what a request must show."""

import hashlib
import hmac
import ipaddress
import re
import socket
from typing import Any, NamedTuple

from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import ConfigError

_TOKEN = re.compile(r"[!-~]([ -~]{0,4094}[!-~])?")
_HOST_HEADER = re.compile(r"(\[[0-9a-f:.]+\]|[a-z0-9._-]+)(:[0-9]*)?")


class Endpoint(NamedTuple):
    name: str
    family: socket.AddressFamily
    address: tuple[Any, ...]


def choose_endpoint(config: Config) -> Endpoint:
    """Where to listen. The host is resolved once, so the address checked is the one bound."""
    host, _, port = config.http.rpartition(":")
    host = host.strip("[]") or "127.0.0.1"
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16):
        raise ConfigError(f"--http takes HOST:PORT, not {quoted(config.http)}")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        address = socket.getaddrinfo(host, int(port), family, socket.SOCK_STREAM)[0][4]
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "that is not a host name"
        raise ConfigError(f"cannot listen on {config.http} (set --http): {cause}") from None
    if not (_is_loopback(str(address[0])) or config.token or config.allow_unauthenticated):
        raise ConfigError(
            f"listening on {config.http} would let the network read every sketch: set "
            "SKETCHPIPE_TOKEN, or waive it with --allow-unauthenticated"
        )
    return Endpoint(host, family, address)


class Access:
    def __init__(self, config: Config, own_name: str) -> None:
        if config.token is not None and not _TOKEN.fullmatch(config.token):
            raise ConfigError(
                "the token (SKETCHPIPE_TOKEN) must be 1 to 4,096 printable ASCII characters, "
                "with no space or newline at either end"
            )
        self._digest = _digest(config.token) if config.token else None
        self._any_host = bool(config.token) or config.allow_unauthenticated
        self._own_name = own_name.lower().rstrip(".")

    def admits(self, authorization: str) -> bool:
        if self._digest is None:
            return True
        scheme, _, token = authorization.partition(" ")
        # Compare digests, so that the time taken reveals neither the token nor its length.
        matches = hmac.compare_digest(_digest(token.strip(" ")), self._digest)
        return matches and scheme.lower() == "bearer"

    def serves(self, host_header: str | None) -> bool:
        """A web page can point its own name at loopback, but its requests still bear that name."""
        if self._any_host or host_header is None:
            return True
        if (found := _HOST_HEADER.fullmatch(host_header.lower())) is None:
            return False
        name = found[1].strip("[]").rstrip(".")
        local = name.rpartition(".")[2] == "localhost"
        return local or name == self._own_name or _is_loopback(name)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="backslashreplace")).digest()


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return False
