"""Finding the configuration: a flag beats the environment, which beats the file."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sketchpipe.schemas._settings import gather
from sketchpipe.schemas.config import Config, parse_config
from sketchpipe.schemas.errors import ConfigError

DEFAULT_FILE = Path("sketchpipe.toml")
_MAX_FILE_BYTES = 2**20
_ENVIRONMENT = {
    "SKETCHPIPE_BROKERS": "brokers",
    "SKETCHPIPE_REDIS_URL": "redis_url",
    "SKETCHPIPE_SCHEMA_REGISTRY_URL": "schema_registry_url",
    "SKETCHPIPE_SCHEMA_REGISTRY_USERNAME": "schema_registry_username",
    "SKETCHPIPE_SCHEMA_REGISTRY_PASSWORD": "schema_registry_password",
    "SKETCHPIPE_SCHEMA_REGISTRY_TOKEN": "schema_registry_token",
    "SKETCHPIPE_URL": "url",
    "SKETCHPIPE_TOKEN": "token",
}
_KAFKA_ENVIRONMENT = {
    "SKETCHPIPE_KAFKA_USERNAME": "sasl_username",
    "SKETCHPIPE_KAFKA_PASSWORD": "sasl_password",
    "SKETCHPIPE_KAFKA_CLIENT_ID": "oauth_client_id",
    "SKETCHPIPE_KAFKA_CLIENT_SECRET": "oauth_client_secret",
}


def config_path(path: str | Path | None, env: Mapping[str, str] = os.environ) -> Path | None:
    """The file that `load_config` reads, or None if the defaults apply."""
    chosen = path or env.get("SKETCHPIPE_CONFIG")
    if chosen:
        return Path(chosen)
    return DEFAULT_FILE if DEFAULT_FILE.exists() else None


def load_config(
    path: str | Path | None = None,
    env: Mapping[str, str] = os.environ,
    *,
    properties: Mapping[str, str] | None = None,
    **flags: Any,
) -> Config:
    """Read the settings. `properties` are those of `-X`.

    Flags are top-level settings; those that are None are not given.
    """
    file = config_path(path, env)
    settings = _read(file) if file else {}
    settings |= _from_environment(env, _ENVIRONMENT)
    settings |= {name: value for name, value in flags.items() if value is not None}
    above = _from_environment(env, _KAFKA_ENVIRONMENT) | gather({"properties": properties or {}})
    try:
        if isinstance(table := settings.get("kafka", {}), dict):
            below = gather(table)
            both = below["properties"] | above["properties"]
            settings["kafka"] = below | above | {"properties": both}
        config = parse_config(settings)
    except ConfigError as error:
        source = f"{file} with -X" if properties else file
        raise ConfigError(f"{source}: {error}" if file else str(error)) from None
    if config.kafka.properties:
        # Only librdkafka knows its properties, and most commands need not load it.
        from sketchpipe.app._kafka.connection import check_properties

        check_properties(config.kafka.properties)
    return config


def _from_environment(env: Mapping[str, str], names: Mapping[str, str]) -> dict[str, str]:
    return {name: env[variable] for variable, name in names.items() if env.get(variable)}


def _read(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            data = stream.read(_MAX_FILE_BYTES + 1)
        if len(data) > _MAX_FILE_BYTES:
            raise ValueError("a configuration file may hold at most 1 MiB")
        # Windows editors and shells write byte-order marks, and UTF-16.
        utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = data.decode("utf-16" if utf16 else "utf-8-sig")
        return tomllib.loads(text)
    except OSError as error:
        raise ConfigError(f"cannot read {file}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{file} is not valid TOML: {error}{_lookalike(text, error)}") from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{file} is not valid TOML in UTF-8: {error}") from None


def _lookalike(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Text from a web page has spaces and quotes that look right in an editor, and are not."""
    if not (place := re.search(r"line (\d+), column (\d+)\)$", str(error))):
        return ""
    line = text.replace("\r\n", "\n").split("\n")[int(place[1]) - 1]
    found = line[int(place[2]) - 1 :][:1]
    if found == "\r":
        return "; its lines end in CR alone: save it with LF or CRLF"
    if found.isascii():
        return ""
    return f"; the character there is U+{ord(found):04X} {unicodedata.name(found, '')}".rstrip()
