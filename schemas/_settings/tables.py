"""From TOML tables to typed settings, with errors that name the setting."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import msgspec
from msgspec import Meta, Struct

from sketchpipe.schemas._settings.mismatch import mismatch
from sketchpipe.schemas._text import parse_bytes, parse_seconds, quoted, suggestion
from sketchpipe.schemas.errors import ConfigError

Count = Annotated[int, Meta(ge=1, le=2**31 - 1)]
Seconds = Annotated[float, Meta(ge=0.001, le=1e10)]
Bytes = Annotated[int, Meta(ge=1024, le=2**50)]


def as_table(value: object, where: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ConfigError(f"{where} must be a table, written as [{where}]")
    return value


_S = TypeVar("_S", bound=Struct)


def convert(table: Mapping[str, Any], shape: type[_S], prefix: str) -> _S:
    types = {field.name: field.type for field in msgspec.structs.fields(shape)}
    values = {}
    for name, value in table.items():
        if name not in types:
            raise ConfigError(f"unknown setting {quoted(prefix + name)}: {suggestion(name, types)}")
        values[name] = _convert_value(value, types[name], prefix + name)
    return shape(**values)


def _convert_value(value: Any, wanted: Any, where: str) -> Any:
    if isinstance(wanted, type) and issubclass(wanted, Struct):
        return convert(as_table(value, where), wanted, f"{where}.")
    choices = (wanted, *get_args(wanted))
    is_size = where.endswith("_bytes") or Bytes in choices
    unit = "seconds" if Seconds in choices else "bytes" if is_size else ""
    try:
        if get_origin(wanted) is Literal and value not in choices:
            raise ValueError(f"{value!r} is unknown: {suggestion(str(value), get_args(wanted))}")
        if isinstance(value, str) and unit:
            value = parse_bytes(value) if is_size else parse_seconds(value)
        return msgspec.convert(value, wanted)
    except msgspec.ValidationError:
        raise ConfigError(f"{where} {mismatch(value, wanted, unit)}") from None
    except ValueError as error:
        raise ConfigError(f"{where}: {error}") from None
