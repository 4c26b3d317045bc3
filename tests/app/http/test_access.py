"""The real server on loopback. Wider addresses are only ever judged, never bound."""

import contextlib
import http.client
import json
import socket
from types import SimpleNamespace

import click
import pytest
from click.testing import CliRunner
from prometheus_client import CollectorRegistry

from sketchpipe.app._cli import worker
from sketchpipe.app._http.access import choose_endpoint
from sketchpipe.app._http.server import HttpServer
from sketchpipe.app.client import Client, QueryError, UnauthorizedError
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.errors import ConfigError
from support.certificates import running_loop

TOKEN = "s3cret-token"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
SUMMARY = "/v1/streams/rows/summary"
WAIVER = "allow_unauthenticated = true"
WIDE = ["0.0.0.0:6066", "[::]:6066", "0:6066", "192.0.2.1:6066"]


class Served:
    def __init__(self, settings):
        self.asked, self.obstacles = [], []
        self.server = HttpServer(parse_config({"http": "127.0.0.1:0", **settings}))
        health = SimpleNamespace(obstacles=lambda: self.obstacles, stopped_partitions=lambda: ["p"])
        self.server.route(self, health, CollectorRegistry())

    async def answer(self, query, via):
        self.asked.append(query)
        return {"count": len(query.keys)}

    def get(self, path, headers=None):
        connection = http.client.HTTPConnection(self.server.url[len("http://") :], timeout=30)
        with contextlib.closing(connection):
            connection.request("GET", path, headers=headers or {})
            response = connection.getresponse()
            self.headers, body = response.headers, response.read()
        return response.status, json.loads(body) if body.startswith(b"{") else body


@pytest.fixture
def serve():
    with running_loop() as run, contextlib.ExitStack() as exits:

        def start(**settings):
            served = Served(settings)
            run(served.server.start())
            exits.callback(lambda: run(served.server.stop()))
            return served

        yield start


@pytest.mark.parametrize("address", WIDE)
def test_beyond_loopback_without_a_token_is_refused_before_binding(address, monkeypatch):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it tried to bind"))
    with pytest.raises(ConfigError, match=r"SKETCHPIPE_TOKEN.*--allow-unauthenticated"):
        HttpServer(parse_config({"http": address}))


@pytest.mark.parametrize("waiver", [{"token": TOKEN}, {"allow_unauthenticated": True}])
@pytest.mark.parametrize("address", WIDE)
def test_a_token_or_the_waiver_allows_any_address(address, waiver):
    assert choose_endpoint(parse_config({"http": address, **waiver})).address[1] == 6066


@pytest.mark.parametrize("address", ["127.0.0.1:1", "127.0.0.2:1", "localhost:1", ":1", "[::1]:1"])
def test_loopback_needs_no_token(address):
    assert choose_endpoint(parse_config({"http": address})).address[0].startswith(("127.", "::1"))


@pytest.mark.parametrize("token", ["", " ", TOKEN + "\n", TOKEN + "é", TOKEN * 400])
def test_a_token_that_no_header_can_carry_is_refused(token):
    with pytest.raises(ConfigError, match="printable ASCII") as caught:
        HttpServer(parse_config({"http": "127.0.0.1:0", "token": token}))
    assert TOKEN not in str(caught.value)


@pytest.mark.parametrize("path", [SUMMARY, "/v1/streams", "/metrics", "/none", "/livez/../metrics"])
def test_without_the_right_token_the_answer_is_401(serve, path):
    served = serve(token=TOKEN)
    wrong = ["Bearer", f"Bearer {TOKEN}x", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", "Bearer \xff"]
    for headers in [{}, *({"Authorization": value} for value in wrong)]:
        status, body = served.get(path, headers)
        assert status == 401
        assert served.headers["WWW-Authenticate"].startswith("Bearer ")
        assert "s3cret" not in body["error"]
    assert not served.asked


def test_the_token_opens_queries_and_metrics(serve):
    served = serve(token=TOKEN)
    assert served.get("/metrics", {"Authorization": f"bearer {TOKEN}"})[0] == 200
    assert Client(url=served.server.url, token=TOKEN).summary("rows", "a") == {"count": 1}
    with pytest.raises(UnauthorizedError, match=r"missing .*SKETCHPIPE_TOKEN"):
        Client(url=served.server.url).summary("rows")


def test_probes_tell_a_caller_without_the_token_only_the_status(serve):
    served = serve(token=TOKEN)
    assert served.get("/livez") == served.get("/readyz") == (200, {"status": "ok"})
    assert served.get("/readyz", BEARER) == (200, {"status": "ok", "stopped": ["p"]})
    served.obstacles.append("Redis is away")
    assert served.get("/readyz") == (503, {"status": "not ready"})
    assert served.get("/readyz", BEARER)[1]["error"] == "Redis is away"


def test_a_foreign_host_header_is_refused_unless_there_is_a_token_or_the_waiver(serve):
    plain, waived, locked = serve(), serve(allow_unauthenticated=True), serve(token=TOKEN)
    for host in ["site.test", "localhost.site.test:80", "127.0.0.1.site.test", "a@localhost", ""]:
        assert plain.get(SUMMARY, {"Host": host})[0] == 403
        assert waived.get(SUMMARY, {"Host": host})[0] == 200
        assert locked.get(SUMMARY, {"Host": host, **BEARER})[0] == 200
    assert not plain.asked
    for host in ["localhost", "LOCALHOST.:6066", "app.localhost", "127.0.0.1:1", "[::1]:6066"]:
        assert plain.get(SUMMARY, {"Host": host})[0] == 200


def test_a_url_holds_as_many_keys_as_the_limit_allows(serve):
    served = serve()
    keys = tuple(f"tenant-{number}" for number in range(250_000))
    Client(url=served.server.url).summary("rows", keys=keys)
    assert served.asked[0].keys == keys


def test_requests_past_a_limit_get_a_4xx_that_names_it(serve):
    served = serve(limits={"request_bytes": 4096, "query_keys": 10})
    for path, headers, expected, words in [
        (f"{SUMMARY}?key={'k' * 5000}", {}, 414, "limits.request_bytes (4096)"),
        (SUMMARY, {"Content-Length": str(2**40)}, 413, "limits.request_bytes (4096)"),
        (f"{SUMMARY}?{'key=k&' * 100}", {}, 400, "limits.query_keys (10)"),
        (SUMMARY, {"Cookie": "c" * 9000}, 431, "header"),
    ]:
        status, body = served.get(path, headers)
        assert (status, words in body["error"]) == (expected, True)
    with pytest.raises(QueryError, match=r"limits\.request_bytes"):
        Client(url=served.server.url).summary("rows", "k" * 5000)
    assert not served.asked


@pytest.mark.parametrize("tail", ["\x01", "x" * 9000])
def test_a_malformed_request_is_neither_logged_nor_quoted_back(serve, caplog, tail):
    status, body = serve(token=TOKEN).get(SUMMARY, {"Authorization": f"Bearer {TOKEN}{tail}"})
    assert status in (400, 431)
    assert TOKEN not in f"{body}{caplog.text}"


@pytest.mark.parametrize(
    ("text", "flags", "waived"),
    [("", [], False), ("", ["--allow-unauthenticated"], True), (WAIVER, [], True)],
)
def test_the_worker_takes_the_waiver_from_its_flag_or_its_file(
    text, flags, waived, tmp_path, monkeypatch
):
    def stop_here(config):
        raise click.ClickException(f"waived: {config.allow_unauthenticated}")

    monkeypatch.setattr("sketchpipe.app._worker.main.Worker", stop_here)
    monkeypatch.setattr(worker, "configure_logging", lambda *_, **__: None)
    (tmp_path / "c.toml").write_text(text)
    result = CliRunner().invoke(worker.command, ["-c", str(tmp_path / "c.toml"), *flags])
    assert f"waived: {waived}" in result.output
