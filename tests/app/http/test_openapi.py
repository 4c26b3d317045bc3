"""The description itself, and the answers that need no Kafka or Redis."""

import re
from types import SimpleNamespace

import pytest
from jsonschema import ValidationError
from openapi_spec_validator import OpenAPIV31SpecValidator
from prometheus_client import CollectorRegistry

from sketchpipe.app._http.server import HttpServer
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.errors import DamagedError, UnavailableError
from support.certificates import running_loop
from support.openapi import Described

KEYS = "/v1/streams/rows/keys"


class Pool:
    result = None

    async def answer(self, query, via, body=None):
        if isinstance(self.result, Exception):
            raise self.result
        return self.result


@pytest.fixture
def served(request):
    token = getattr(request, "param", "s3cret")
    limits = {"request_bytes": 2**14, "record_bytes": 2**14}
    server = HttpServer(parse_config({"http": "127.0.0.1:0", "token": token, "limits": limits}))
    pool, health = Pool(), SimpleNamespace(obstacles=lambda: ["Redis is away"])
    server.route(pool, health, CollectorRegistry())
    with running_loop() as run:
        run(server.start())
        try:
            yield server, pool, Described(server.url, token)
        finally:
            run(server.stop())


def operations(api):
    return {
        (method.upper(), path): operation
        for path, methods in api.document["paths"].items()
        for method, operation in methods.items()
    }


def test_the_description_is_valid_and_has_every_route_and_no_other(served):
    server, _, api = served
    OpenAPIV31SpecValidator(api.document).validate()
    routes = {
        (route.method, re.sub("^/assets/.*", "/assets/{name}", route.resource.canonical))
        for route in server._app.router.routes()
        if route.method != "HEAD"
    }
    assert routes == operations(api).keys()


def test_the_routes_that_are_described_as_needing_the_token_are_those_that_do(served):
    api = served[2]
    for (method, path), operation in operations(api).items():
        needed = {} not in (operation.get("security", api.document["security"]) or [{}])
        status = 401 if needed else 503 if path == "/readyz" else 200
        target = path.format(stream="rows", name="icon.svg")
        api.ask(target, b"[1]" if method == "POST" else None, {"Authorization": "no"}, status)


def test_described_limits_of_parameters_are_the_real_ones(served):
    _, pool, api = served
    pool.result, tried = UnavailableError("it was accepted"), 0
    for (method, path), operation in operations(api).items():
        for parameter in operation.get("parameters", ()):
            if most := parameter["schema"].get("maximum"):
                for value, status in ((most, 503), (most + 1, 400)):
                    target = f"{path.format(stream='rows')}?{parameter['name']}={value}"
                    api.ask(target, b"[1]" if method == "POST" else None, status=status)
                tried += 1
    assert tried >= 10


@pytest.mark.parametrize("served", [None], indirect=True)
def test_refusals_and_failures_are_as_described(served):
    _, pool, api = served
    api.ask(KEYS, headers={"Host": "example.com"}, status=403)
    api.ask("/assets/none.js", status=404)
    api.ask("/v1/streams/rows/score", b"1" * (2**14 + 1), status=413)
    api.ask(f"{KEYS}?prefix={'a' * 2**14}", status=414)
    api.ask(KEYS, headers={"Cookie": "a" * 9000}, status=431)
    assert api.ask("/readyz", status=503)["error"] == "Redis is away"
    pool.result = DamagedError("a shard is damaged")
    api.ask(KEYS, status=500)


@pytest.mark.parametrize(
    "answer", [{"keys": [], "cursor": None, "new": 1}, {"keys": []}, {"keys": [1], "cursor": None}]
)
def test_an_undescribed_a_missing_or_a_mistyped_field_is_noticed(served, answer):
    _, pool, api = served
    pool.result = answer
    with pytest.raises(ValidationError):
        api.ask(KEYS)
