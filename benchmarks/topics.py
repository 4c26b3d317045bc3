"""Seeded topics as users have them: a web log, sensors and embeddings.

A smaller `scale` shortens the time that a topic spans, so that a window holds as much as before.
"""

import base64
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import count, cycle, islice
from pathlib import Path
from typing import Any, NamedTuple

import fastavro
import numpy as np
import orjson

from sketchpipe.app._tools.load.shapes import SENSORS

PARTITIONS = 4
EMBEDDING_DIM = 768
SENSOR_FIELDS = SENSORS

Record = tuple[bytes, bytes | None, int]
"""A value, its Kafka key and its partition."""

_START = np.datetime64("2025-03-03T00:00:00.000")
_PRODUCER_BATCH = 72  # Web log records in the 16 KB after which Java's producer moves on.


class Feed(NamedTuple):
    records: Iterable[Record]
    settings: dict[str, Any]
    """Those of the stream that reads them."""


def in_turn(pool: Sequence[bytes], keys: int) -> Iterator[Record]:
    """Without end: record n has value n of the pool and key n, both counted in a circle."""
    names = [b"key-%d" % key for key in range(keys)]
    partitions = [key % PARTITIONS for key in range(keys)]
    return zip(cycle(pool), cycle(names), cycle(partitions), strict=False)


def _zipf(rng: np.random.Generator, names: Sequence[Any], size: int) -> list[Any]:
    weights = 1 / np.arange(1, len(names) + 1)
    ranks = rng.choice(len(names), size, p=weights / weights.sum())
    return [names[rank] for rank in ranks.tolist()]


def _times(size: int, span_s: float) -> list[str]:
    offsets = np.linspace(0, span_s * 1000, size, endpoint=False).astype("timedelta64[ms]")
    return np.datetime_as_string(_START + offsets, timezone="UTC").tolist()


def _avro_record(name: str, /, **fields: object) -> dict[str, Any]:
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


_REQUEST_SCHEMA = _avro_record(
    "Request",
    time="string",
    tenant="string",
    request_id="string",
    client_ip="string",
    http=_avro_record("Http", method="string", url="string", status="int", bytes="long"),
    duration_ms="double",
    region="string",
)
_WEB_LOG_SETTINGS = {
    "algorithm": "space-saving",
    "size": 192,
    "key_field": "tenant",
    "item_field": "http.url",
    "time_field": "time",
    "window": "5m",
}


def _requests(scale: float) -> Iterator[dict[str, Any]]:
    rng, size = np.random.default_rng(1), round(1_500_000 * scale)
    sections = ("products", "articles", "search", "api/v2/orders", "static/img")
    urls = [f"/{sections[n % 5]}/{page}" for n, page in enumerate(rng.permutation(50_000))]
    clients = [".".join(map(str, parts)) for parts in rng.integers(1, 255, (20_000, 4)).tolist()]
    columns = zip(
        _times(size, 3600 * scale),
        _zipf(rng, [f"tenant-{n:04d}" for n in rng.permutation(2000)], size),
        rng.integers(2**48, size=size).tolist(),
        _zipf(rng, clients, size),
        _zipf(rng, ("GET", "POST", "PUT"), size),
        _zipf(rng, urls, size),
        rng.choice((200, 304, 404, 500), size, p=(0.9, 0.06, 0.03, 0.01)).tolist(),
        rng.lognormal(8, 1.5, size).astype(int).tolist(),
        rng.lognormal(3, 1, size).round(1).tolist(),
        _zipf(rng, ("us-east", "eu-west", "ap-south"), size),
        strict=True,
    )
    for time, tenant, request, client, method, url, status, sent, duration, region in columns:
        yield {
            "time": time,
            "tenant": tenant,
            "request_id": f"{request:012x}",
            "client_ip": client,
            "http": {"method": method, "url": url, "status": status, "bytes": sent},
            "duration_ms": duration,
            "region": region,
        }


def _keyless(values: Iterable[bytes]) -> Iterator[Record]:
    """A producer sticks to one partition for a batch, and then picks another at random."""
    rng, partition = np.random.default_rng(2), 0
    for number, value in zip(count(), values):
        if number % _PRODUCER_BATCH == 0:
            partition = int(rng.integers(PARTITIONS))
        yield value, None, partition


def web_log(scale: float) -> Feed:
    """1.5 million requests in an hour, of 2,000 tenants for 50,000 URLs, both by Zipf's law."""
    return Feed(_keyless(map(orjson.dumps, _requests(scale))), _WEB_LOG_SETTINGS)


def web_log_avro(scale: float) -> Feed:
    """The same requests in the same partitions."""
    schema = fastavro.parse_schema(_REQUEST_SCHEMA)

    def encode(request: dict[str, Any]) -> bytes:
        fastavro.schemaless_writer(out := io.BytesIO(), schema, request)
        return out.getvalue()

    settings = {**_WEB_LOG_SETTINGS, "format": "avro", "avro_schema": json.dumps(_REQUEST_SCHEMA)}
    return Feed(_keyless(map(encode, _requests(scale))), settings)


def web_log_filter(scale: float) -> tuple[dict[str, Any], int]:
    """Settings with a filter and a key of two fields, and how many requests pass the filter."""
    methods, most = ["GET", "POST"], 499
    # As dotted keys of TOML.
    where = {'where."http.method"': methods, 'where."http.status".max': most}
    requests = (request["http"] for request in _requests(scale))
    passing = sum(http["method"] in methods and http["status"] <= most for http in requests)
    return {**_WEB_LOG_SETTINGS, **where, "key_field": ["tenant", "region"]}, passing


def web_log_protobuf(scale: float, folder: Path) -> Feed:
    """The same requests in the same partitions. Their descriptor set is written to `folder`."""
    from google.protobuf import descriptor_pb2, message_factory

    file = descriptor_pb2.FileDescriptorProto(name="web.proto", syntax="proto3")
    field = descriptor_pb2.FieldDescriptorProto
    types = {
        "string": field.TYPE_STRING,
        "int": field.TYPE_INT32,
        "long": field.TYPE_INT64,
        "double": field.TYPE_DOUBLE,
    }

    def describe(record: dict[str, Any]) -> str:
        message = file.message_type.add(name=record["name"])
        for number, entry in enumerate(record["fields"], 1):
            added = message.field.add(name=entry["name"], number=number)
            if isinstance(entry["type"], dict):
                added.type, added.type_name = field.TYPE_MESSAGE, "." + describe(entry["type"])
            else:
                added.type = types[entry["type"]]
        return str(record["name"])

    name, path = describe(_REQUEST_SCHEMA), folder / "web.desc"
    path.write_bytes(descriptor_pb2.FileDescriptorSet(file=[file]).SerializeToString())
    request = message_factory.GetMessages([file])[name]
    values = (request(**fields).SerializeToString() for fields in _requests(scale))
    schema = {"format": "protobuf", "protobuf_descriptor": str(path), "protobuf_message": name}
    return Feed(_keyless(values), {**_WEB_LOG_SETTINGS, **schema})


def sensor_rows() -> np.ndarray:
    """Readings that move together. Their number is prime, so that devices get different ones."""
    rng, size = np.random.default_rng(3), 200_003
    levels = np.array([60, 45, 1013, 230, 12, 2760, 1450, 18, 75, 0, 0, 0])
    spreads = np.array([5, 8, 6, 2, 1.5, 300, 40, 2, 9, 1, 1, 1])
    moves = rng.normal(size=(size, 3)) @ rng.normal(size=(3, 12)) + rng.normal(size=(size, 12))
    return (levels + spreads * moves / 2).round(3)


def sensors(devices: int, messages: int) -> Feed:
    """Objects of 12 numbers, keyed by devices that take turns."""
    rows = sensor_rows().tolist()
    pool = [orjson.dumps(dict(zip(SENSOR_FIELDS, row, strict=True))) for row in rows]
    settings = {"row_field": SENSOR_FIELDS, "size": 8, "center": True}
    return Feed(islice(in_turn(pool, devices), messages), settings)


def _unit_vectors(size: int) -> Iterator[np.ndarray]:
    """As a model's: a common direction, a slowly falling spectrum and a floor of noise."""
    rng = np.random.default_rng(4)
    directions = rng.standard_normal((129, EMBEDDING_DIM), np.float32)
    mean, basis = (
        directions[0],
        directions[1:] / np.arange(2, 130, dtype=np.float32)[:, None] ** 0.5,
    )
    for start in range(0, size, 1000):
        rows = min(1000, size - start)
        block = mean + rng.standard_normal((rows, len(basis)), np.float32) @ basis
        block += 0.5 * rng.standard_normal(block.shape, np.float32)
        yield from block / np.linalg.norm(block, axis=1, keepdims=True)


def embeddings(scale: float, as_base64: bool = False) -> Feed:
    """144,000 vectors of 768 in a day, keyed by 10 tenants."""
    size = round(144_000 * scale)
    tenants = np.random.default_rng(5).integers(10, size=size).tolist()

    def records() -> Iterator[Record]:
        columns = zip(count(), _times(size, 86_400 * scale), tenants, _unit_vectors(size))
        for number, time, tenant, vector in columns:
            value = {"id": f"doc-{number}", "time": time, "model": "text-768", "embedding": vector}
            if as_base64:
                value["embedding"] = base64.b64encode(vector.astype("<f4")).decode()
            # The shortest digits that give the float32 back, such as -0.006929283, as APIs print.
            text = orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)
            yield text, b"tenant-%d" % tenant, tenant % PARTITIONS

    settings = {"row_field": "embedding", "time_field": "time", "window": "5m", "center": True}
    return Feed(records(), settings)
