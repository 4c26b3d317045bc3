"""The OpenAPI description of the routes. It holds no data, so it is served without the token.

The parameters and their limits are read from the routes' own table and from `Query`.
"""

import functools
from typing import Any

import msgspec
from aiohttp import web

from sketchpipe.app._http.openapi_answers import Schema, ref, schemas
from sketchpipe.app._http.routes import PARAMETERS, json_response
from sketchpipe.schemas._answers import DRIFT_RANK, SCORE_RANK
from sketchpipe.schemas.queries import FRESHNESS_HEADER, Query

PATH = "/openapi.json"

_SUMMARIES = {
    "streams": "The settings and counts of each stream",
    "keys": "A stream's keys, in order or busiest first",
    "summary": "The summary of the merged keys",
    "sketch": "The bytes of the merged keys' sketch",
    "drift": "Whether two ranges of time or two sets of keys differ, and how",
    "timeline": "Each period against the one before",
    "score": "The anomaly scores of the rows in the body",
    "anomalies": "The recent anomalies, newest first",
    "changes": "The keys that the monitor finds most changed",
    "alerts": "The monitor's recent alerts, newest first",
}
_WHEN = "in ISO 8601, in epoch seconds, or as a duration back such as `15m`"
_MEANINGS = {
    "key": "A key to include. With neither `key` nor `prefix`, all are.",
    "prefix": "Includes the keys that start so.",
    "since": f"The start of the range, {_WHEN}.",
    "until": f"The end of the range, {_WHEN}.",
    "baseline_key": "A key to compare with. By default, the current keys.",
    "baseline_prefix": "Compares with the keys that start so.",
    "baseline_since": "The start of the range to compare with.",
    "baseline_until": "The end of the range to compare with.",
    "top": "How many components, columns or items to list.",
    "item": "An item to look up, seen or not.",
    "share": "Adds the items above this share of the total weight.",
    "mode": "Which mistake the list of those items may not make.",
    "samples": "Adds the heaviest rows of a sampling sketch.",
    "rank": "How many components to use.",
    "points": "The most periods to divide the time into.",
    "order": "`count` lists the busiest keys, and takes `since` and `until` but no `cursor`.",
    "cursor": "The `cursor` of the page before.",
    "limit": "The most entries to return.",
}
_ERRORS = {
    400: "An unknown or malformed parameter, a body that cannot be read, or a limit.",
    401: "The bearer token is missing or wrong.",
    403: "The worker has no token, and the Host header does not name localhost.",
    404: "There is no such stream, or no key matches.",
    409: "The chosen keys cannot be merged or compared, as when their dimensions differ.",
    413: "The body is above `limits.request_bytes`.",
    414: "The URL is above `limits.request_bytes`.",
    431: "A header is too long.",
    500: "Stored state is damaged, or the query failed.",
    503: "Redis or Kafka is away, or too many queries are waiting.",
}
_ERRORS_OF_ANY_ROUTE = (400, 403, 413, 414, 431)
_TEXT = {"schema": {"type": "string"}}


def route() -> web.RouteDef:
    async def send(request: web.Request) -> web.Response:
        return json_response(document())

    return web.get(PATH, send)


@functools.cache
def document() -> dict[str, Any]:
    queries = {"/v1/streams": {"get": _query("streams")}} | {
        f"/v1/streams/{{stream}}/{op}": {"post" if op == "score" else "get": _query(op)}
        for op in PARAMETERS
    }
    errors = {
        f"Error{status}": {"description": cause, "content": _json("Error")}
        for status, cause in _ERRORS.items()
    }
    errors["Error401"]["headers"] = {"WWW-Authenticate": {"required": True, **_TEXT}}
    token = "The worker's SKETCHPIPE_TOKEN. A worker that has none asks for none."
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "sketchpipe",
            "version": "1",
            "description": "Any worker answers for any key, from checkpointed state.",
        },
        "security": [{"token": []}],
        "paths": queries | {path: {"get": each} for path, each in _other_routes().items()},
        "components": {
            "schemas": schemas(),
            "responses": errors,
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer", "description": token}
            },
        },
    }


def _json(name: str) -> Schema:
    return {"application/json": {"schema": ref(name)}}


def _operation(name: str, summary: str, content: Schema, *errors: int) -> Schema:
    failures = {
        str(status): {"$ref": f"#/components/responses/Error{status}"}
        for status in sorted({*errors, *_ERRORS_OF_ANY_ROUTE})
    }
    responses = {"200": {"description": f"{summary}.", "content": content}} | failures
    operation = {"operationId": name, "summary": summary, "responses": responses}
    return operation if 401 in errors else operation | {"security": []}


def _query(op: str) -> Schema:
    if op == "streams":
        return _operation(op, _SUMMARIES[op], _json("Streams"), 401, 500, 503)
    content = {"application/msgpack": {}} if op == "sketch" else _json(op.title())
    operation = _operation(op, _SUMMARIES[op], content, *_ERRORS)
    parameters = (_parameter(op, name) for name in PARAMETERS[op])
    operation["parameters"] = [_in_path("stream"), *parameters]
    if op == "sketch":
        header = {"required": True, "content": _json("Freshness")}
        operation["responses"]["200"]["headers"] = {FRESHNESS_HEADER: header}
    if op == "score":
        operation["requestBody"] = _rows()
    return operation


def _in_path(name: str) -> Schema:
    return {"name": name, "in": "path", "required": True, **_TEXT}


def _parameter(op: str, name: str) -> Schema:
    fields = msgspec.json.schema(Query)["$defs"]["Query"]["properties"]
    # A parameter that may repeat, such as `key`, has a plural name in `Query`.
    schema: Schema = fields.get(name) or fields[f"{name}s"]
    if "anyOf" in schema:  # A URL cannot say null.
        (schema,) = (each for each in schema["anyOf"] if each != {"type": "null"})
    if name == "rank":
        schema["default"] = SCORE_RANK if op == "score" else DRIFT_RANK
    return {"name": name, "in": "query", "description": _MEANINGS[name], "schema": schema}


def _rows() -> Schema:
    row = {"type": "array", "items": {"type": "number"}}
    record = {"anyOf": [row, {"type": "array", "items": row}, {"type": "object"}]}
    binary = ("msgpack", "x-npy", "x-float32", "x-float64")
    return {
        "required": True,
        "description": 'A row record, `{"rows": [record, …]}`, or in text a record on each line.',
        "content": {
            "application/json": {"schema": record},
            "text/csv": _TEXT,
            **{f"application/{name}": {} for name in binary},
        },
    }


def _other_routes() -> dict[str, Schema]:
    ready = _operation("readyz", "Whether the worker is ready", _json("Health"))
    ready["responses"]["503"] = {"description": "It is not ready.", "content": _json("Health")}
    ready["description"] = "A caller without the token is told only the `status`."
    ready["security"] = [{}, {"token": []}]
    files = dict.fromkeys(("text/css", "text/javascript", "image/svg+xml"), _TEXT)
    asset = _operation("asset", "A file of the dashboard", files)
    for status in ("401", "404"):  # Only the paths of real files need no token.
        asset["responses"][status] = {"$ref": f"#/components/responses/Error{status}"}
    description = {"application/json": {"schema": {"type": "object"}}}
    return {
        "/livez": _operation("livez", "Whether the process serves", _json("Health")),
        "/readyz": ready,
        "/metrics": _operation("metrics", "Prometheus metrics", {"text/plain": _TEXT}, 401),
        "/": _operation("dashboard", "The dashboard", {"text/html": _TEXT}),
        "/assets/{name}": asset | {"parameters": [_in_path("name")]},
        PATH: _operation("openapi", "This description", description),
    }
