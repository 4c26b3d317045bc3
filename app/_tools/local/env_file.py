"""The file in which a stack leaves its addresses, for scripts to wait on and read."""

import codecs
import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from sketchpipe.schemas.errors import ConfigError

_OURS = (b"SKETCHPIPE_BROKERS=", b"SKETCHPIPE_REDIS_URL=", b"SKETCHPIPE_URL=")


def write_addresses(path: Path, addresses: Mapping[str, str]) -> None:
    """Replace our lines in one step. Other lines stay, since this may be a project's `.env`.

    A file left with no lines is removed.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        if path.exists() and not path.is_file():
            raise ConfigError(f"cannot write {path}: it is not a regular file")
        content = target.read_bytes() if target.exists() else b""
        if b"\0" in content:  # Lines in UTF-8 would ruin it.
            raise ConfigError(f"cannot write {path}: it is UTF-16 or binary; save it as UTF-8")
        old = content.removeprefix(codecs.BOM_UTF8).splitlines()
        lines = [line for line in old if not line.startswith(_OURS)]
        lines += [f"{name}={value}".encode() for name, value in addresses.items()]
        # Made even when there is nothing to write, so that a bad path fails before a slow start.
        with draft.open("wb") as stream:
            try:
                if old:
                    shutil.copymode(target, draft)
                stream.writelines(line + b"\n" for line in lines)
                stream.flush()
                if lines:
                    draft.replace(target)
                else:
                    target.unlink(missing_ok=True)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}") from None
