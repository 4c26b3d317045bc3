"""What each route returns."""

import json
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

import msgspec
from aiohttp import web
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from sketchpipe.app._intake.headers import content_format
from sketchpipe.app._query.pool import QueryPool
from sketchpipe.app._query.service import SketchAnswer
from sketchpipe.schemas._records import Body
from sketchpipe.schemas._text import quoted, suggestion
from sketchpipe.schemas.errors import QueryError
from sketchpipe.schemas.queries import FRESHNESS_HEADER, parse_query

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

# Probes carry no token.
OPEN_PATHS = ("/livez", "/readyz")

_SELECTION = ("key", "prefix", "since", "until")
PARAMETERS = {
    "keys": ("prefix", "cursor", "limit", "order", "since", "until"),
    "summary": (*_SELECTION, "top", "item", "share", "mode", "samples"),
    "sketch": (*_SELECTION, "top"),
    "drift": (*_SELECTION, *(f"baseline_{name}" for name in _SELECTION), "rank", "top"),
    "timeline": (*_SELECTION, "points"),
    "score": (*_SELECTION, "rank"),
    "anomalies": (*_SELECTION, "limit"),
    "changes": ("prefix", "since", "limit"),
    "alerts": ("key", "limit"),
}


class Readiness(Protocol):
    def obstacles(self) -> list[str]: ...

    def stopped_partitions(self) -> list[str]: ...


def json_response(body: Any, status: int = 200) -> web.Response:
    return web.Response(
        body=msgspec.json.encode(body), status=status, content_type="application/json"
    )


def routes(
    pool: QueryPool,
    health: Readiness,
    registry: CollectorRegistry,
    admits: Callable[[web.Request], bool],
) -> list[web.RouteDef]:
    def query_route(op: str) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            fields = {"op": op, **request.match_info, **_parameters(request, op)}
            query = parse_query(fields)
            if op == "score":
                return json_response(await pool.answer(query, "http", await _body(request)))
            answer = await pool.answer(query, "http")
            return json_response(answer) if isinstance(answer, dict) else _sketch(answer)

        return handle

    async def livez(request: web.Request) -> web.Response:
        return json_response({"status": "ok"})

    async def readyz(request: web.Request) -> web.Response:
        obstacles = health.obstacles()
        if not admits(request):  # The reasons name addresses, streams and keys.
            status, code = ("not ready", 503) if obstacles else ("ok", 200)
            return json_response({"status": status}, code)
        if obstacles:
            return json_response({"status": "not ready", "error": "; ".join(obstacles)}, 503)
        # A stopped partition leaves the worker ready: it still answers for all the others.
        return json_response({"status": "ok", "stopped": health.stopped_partitions()})

    async def metrics(request: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        return web.Response(body=generate_latest(registry), headers=headers)

    return [
        web.get("/livez", livez),
        web.get("/readyz", readyz),
        web.get("/metrics", metrics),
        web.get("/v1/streams", query_route("streams")),
        *(
            (web.post if op == "score" else web.get)(
                f"/v1/streams/{{stream}}/{op}", query_route(op)
            )
            for op in PARAMETERS
        ),
    ]


def _sketch(answer: SketchAnswer) -> web.Response:
    # Proxies allow a few kilobytes of headers.
    warnings = [warning[:400] for warning in answer.freshness["warnings"][:2]]
    headers = {FRESHNESS_HEADER: json.dumps(answer.freshness | {"warnings": warnings})}
    return web.Response(body=answer.data, content_type="application/msgpack", headers=headers)


async def _body(request: web.Request) -> Body:
    media_type = request.content_type
    # What curl and urllib say of a body unless they are told otherwise.
    unstated = media_type == "application/x-www-form-urlencoded"
    format = None if unstated else content_format(media_type.encode(errors="replace")[:200])
    try:
        return Body(await request.read(), format or "json")
    except (web.RequestPayloadError, ConnectionError):
        raise QueryError("the body was cut short, or does not match its Content-Encoding") from None


def _parameters(request: web.Request, op: str) -> dict[str, Any]:
    known = PARAMETERS.get(op, ())
    fields: dict[str, Any] = {}
    for name, value in request.query.items():
        if name not in known:
            hint = suggestion(name, known) if known else "this route takes none"
            raise QueryError(f"unknown parameter {quoted(name)}: {hint}")
        if not value and name != "item":
            continue  # As a form sends a field that was left blank.
        if name in ("key", "baseline_key", "item"):
            fields.setdefault(f"{name}s", []).append(value)
        elif fields.setdefault(name, value) != value:
            raise QueryError(f"parameter {name} is given twice")
    return fields
