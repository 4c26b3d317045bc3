"""Finding the configuration: a flag beats the environment, which beats the file."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sketchpipe.schemas.config import Config, parse_config
from sketchpipe.schemas.errors import ConfigError

DEFAULT_FILE = Path("sketchpipe.toml")
_MAX_FILE_BYTES = 2**20
_ENVIRONMENT = {
    "SKETCHPIPE_BROKERS": "brokers",
    "SKETCHPIPE_REDIS_URL": "redis_url",
    "SKETCHPIPE_URL": "url",
    "SKETCHPIPE_TOKEN": "token",
}


def config_path(path: str | Path | None, env: Mapping[str, str] = os.environ) -> Path | None:
    """The file that `load_config` reads, or None if the defaults apply."""
    chosen = path or env.get("SKETCHPIPE_CONFIG")
    if chosen:
        return Path(chosen)
    return DEFAULT_FILE if DEFAULT_FILE.exists() else None


def load_config(
    path: str | Path | None = None, env: Mapping[str, str] = os.environ, **flags: Any
) -> Config:
    """Read the settings. Flags are top-level settings; those that are None are not given."""
    file = config_path(path, env)
    settings = _read(file) if file else {}
    settings |= {
        name: env[variable] for variable, name in _ENVIRONMENT.items() if env.get(variable)
    }
    settings |= {name: value for name, value in flags.items() if value is not None}
    try:
        return parse_config(settings)
    except ConfigError as error:
        raise ConfigError(f"{file}: {error}" if file else str(error)) from None


def _read(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            data = stream.read(_MAX_FILE_BYTES + 1)
        if len(data) > _MAX_FILE_BYTES:
            raise ValueError("a configuration file may hold at most 1 MiB")
        # Windows editors and shells write byte-order marks, and UTF-16.
        utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        return tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"cannot read {file}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{file} is not valid TOML in UTF-8: {error}") from None
