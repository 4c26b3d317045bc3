"""The `Schemas` port on a Confluent Schema Registry. Lookups run on threads of their own."""

import importlib
import ssl
import threading
import time
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from sketchpipe.app._intake.records import PendingError, Schema, SchemaId
from sketchpipe.app._kafka.registry_security import login_settings, registry_security
from sketchpipe.schemas._records import protobuf_files
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import ConfigError, UnavailableError

_TIMEOUT_S = 10.0
_SLOW_S = 2.0
_RETRY_S = 1.0
# A short wait for a lookup saves a seek. At most this much of each second is spent waiting.
_MAX_WAIT_S = 0.1
# An id that is unknown now may be given out later.
_UNKNOWN_S = 5.0
_MAX_LOOKUPS = 2000
_MAX_REFERENCES = 100
_MAX_DESCRIPTOR_BYTES = 64 * 2**20
_HUNG_UP = ("ReadError", "WriteError", "RemoteProtocolError")
_CERTIFICATE = "schema_registry_cert_file if it wants a client certificate"
_NO_SUCH = (40401, 40402, 40403)  # Subject, version, schema. Another 404 means a wrong address.


@dataclass
class _Lookup:
    started: float
    done: threading.Event = field(default_factory=threading.Event)
    answered: bool = False
    schema: Schema | None = None
    failure: str | None = None
    expires: float = float("inf")


def open_registry(config: Config) -> "Registry | None":
    """None if no stream needs a registry or a descriptor set. It does not connect yet."""
    users = [stream.name for stream in config.streams.values() if stream.needs_registry]
    if users and not config.schema_registry_url:
        raise ConfigError(
            f"stream {users[0]} needs schema_registry_url (or SKETCHPIPE_SCHEMA_REGISTRY_URL); "
            "without a registry, set avro_schema or protobuf_descriptor"
        )
    if any(stream.format == "protobuf" for stream in config.streams.values()):
        _require_protobuf()
    described = any(stream.protobuf_descriptor for stream in config.streams.values())
    return Registry(config) if users or described else None


def _require_protobuf() -> None:
    try:
        importlib.import_module("google.protobuf.descriptor_pool")
    except ImportError:
        raise ConfigError(protobuf_files.NOT_INSTALLED) from None


def _read_descriptor(path: str, message: str) -> Any:
    """The descriptor of one message type, from a file of `protoc --descriptor_set_out`."""
    _require_protobuf()
    try:
        with Path(path).open("rb") as file:
            if len(data := file.read(_MAX_DESCRIPTOR_BYTES + 1)) > _MAX_DESCRIPTOR_BYTES:
                raise ValueError("protobuf_descriptor may hold at most 64 MiB")
        return protobuf_files.described_message(data, message)
    except OSError as error:
        raise ConfigError(f"cannot read protobuf_descriptor {path}: {error.strerror}") from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None


class Registry:
    """Not thread-safe: call the methods from one thread."""

    def __init__(self, config: Config) -> None:
        self._message = cache(_read_descriptor)
        for stream in config.streams.values():  # A bad file stops the start.
            if stream.protobuf_descriptor and stream.protobuf_message:
                self.protobuf_message(stream.protobuf_descriptor, stream.protobuf_message)
        self._lookups: dict[SchemaId, _Lookup] = {}
        self._second = 0
        self._waited_s = 0.0
        self.url = config.schema_registry_url
        if self.url:
            self._make_clients(config)

    def _make_clients(self, config: Config) -> None:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError:
            raise ConfigError(
                "the schema registry's client is not installed: pip install 'sketchpipe[avro]'"
            ) from None
        settings: dict[str, Any] = {"url": self.url, "timeout": _TIMEOUT_S, "max.retries": 0}
        settings |= registry_security(config)
        self._login = login_settings(config)
        try:
            self._client: Any = SchemaRegistryClient(settings)
            # A second client, because each caches schemas by id, whichever format was asked for.
            self._compiled: Any = SchemaRegistryClient(settings)
        except OSError as error:
            raise ConfigError(f"cannot read schema_registry_ca_file: {error.strerror}") from None

    def protobuf_message(self, descriptor_file: str, name: str) -> Any:
        return self._message(descriptor_file, name)

    def find(self, schema_id: SchemaId) -> Schema | None:
        lookup, now = self._lookup(schema_id), time.monotonic()
        if not lookup.answered and not lookup.failure:
            if int(now) != self._second:
                self._second, self._waited_s = int(now), 0.0
            lookup.done.wait(max(0, _MAX_WAIT_S - self._waited_s))
            self._waited_s += time.monotonic() - now
        if not lookup.answered:
            raise PendingError(schema_id)
        if lookup.schema is None:
            # Expiry is timed from the first use, so that the record that asked gets the answer.
            lookup.expires = min(lookup.expires, now + _UNKNOWN_S)
        return lookup.schema

    def ready(self, schema_id: SchemaId) -> bool:
        return self._lookup(schema_id).answered

    def obstacle(self, schema_id: SchemaId) -> str | None:
        lookup = self._lookup(schema_id)
        if lookup.failure or lookup.answered or time.monotonic() - lookup.started < _SLOW_S:
            return lookup.failure
        return self._too_slow()

    def wait(self, schema_id: SchemaId) -> None:
        """For commands: returns once `find` has an answer, or raises UnavailableError."""
        lookup = self._lookup(schema_id)
        lookup.done.wait(_TIMEOUT_S + 1)
        if not lookup.answered:
            raise UnavailableError(lookup.failure or self._too_slow())

    def ping(self) -> None:
        try:
            self._client.get_schema_types()
        except Exception as error:
            raise UnavailableError(self._describe(error)) from None

    def _lookup(self, schema_id: SchemaId) -> _Lookup:
        """The schema's current lookup, which is started if there is none."""
        last, now = self._lookups.get(schema_id), time.monotonic()
        if last and now < last.expires:
            return last
        if not last and len(self._lookups) >= _MAX_LOOKUPS:
            del self._lookups[next(iter(self._lookups))]
        # The last failure is still reported while the lookup is tried again.
        failure = last.failure if last and not last.answered else None
        lookup = self._lookups[schema_id] = _Lookup(now, failure=failure)
        threading.Thread(target=self._ask, args=(schema_id, lookup), daemon=True).start()
        return lookup

    def _ask(self, schema_id: SchemaId, lookup: _Lookup) -> None:
        try:
            lookup.schema = self._fetch(schema_id)
            lookup.answered = True
        except Exception as error:  # The client passes on whatever HTTP and JSON raise.
            if getattr(error, "error_code", None) in _NO_SUCH:
                lookup.answered = True
            else:
                lookup.failure = self._describe(error)
                lookup.expires = time.monotonic() + _RETRY_S
        lookup.done.set()

    def _fetch(self, schema_id: SchemaId) -> Schema:
        method = "get_schema" if isinstance(schema_id, int) else "get_schema_by_guid"
        found = getattr(self._client, method)(schema_id)
        kind = str(found.schema_type or "AVRO")
        client, form = self._client, None
        if kind == "PROTOBUF":
            # Ask for the compiled form, since the source would need a compiler. Some registries
            # refuse this form for other kinds of schema.
            client, form = self._compiled, "serialized"
            found = getattr(client, method)(schema_id, fmt=form)
        if not isinstance(found.schema_str, str):
            raise ValueError
        seen: set[tuple[str, str, int]] = set()
        names: list[str] = []
        texts: list[str] = []

        def gather(schema: Any) -> None:
            for reference in schema.references or ():
                name, *version = used = (reference.name, reference.subject, reference.version)
                if used not in seen and len(seen) < _MAX_REFERENCES:
                    seen.add(used)
                    gather(referred := client.get_version(*version, deleted=True, fmt=form).schema)
                    names.append(name)
                    texts.append(referred.schema_str)

        if kind != "JSON":
            gather(found)
        return Schema(kind, found.schema_str, texts, names)

    def _too_slow(self) -> str:
        return f"the schema registry at {self.url} does not answer in time"

    def _describe(self, error: Exception) -> str:
        # Never quote the server's or the client's message: either may contain the login.
        status = getattr(error, "http_status_code", None)
        if status in (401, 403):
            return (
                f"the schema registry at {self.url} refuses our login (HTTP {status}): "
                f"check {self._login}"
            )
        if status:
            return f"the schema registry at {self.url} answers HTTP {status}"
        if "Timeout" in type(error).__name__:
            return self._too_slow()
        cause: BaseException | None = error
        while cause and not isinstance(cause, OSError):
            cause = cause.__cause__ or cause.__context__
        if isinstance(cause, ssl.SSLCertVerificationError):
            detail = f"TLS failed with {cause.reason}: check schema_registry_ca_file"
        elif isinstance(cause, ssl.SSLError):
            detail = f"TLS failed with {cause.reason}: check the address, and {_CERTIFICATE}"
        elif "https://" in str(self.url) and type(error).__name__ in _HUNG_UP:
            # In TLS 1.3 a server refuses a client after the handshake, and its alert may be lost.
            detail = f"it closed the connection: check {_CERTIFICATE}"
        else:
            detail = getattr(cause, "strerror", None) or "what answers is not a registry"
        return f"cannot reach the schema registry at {self.url} (schema_registry_url): {detail}"
