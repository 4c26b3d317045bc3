"""How the client treats answers that a healthy worker never gives. The rest needs a worker."""

import contextlib
import json
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest

from sketchpipe.app.client import (
    Client,
    ConfigError,
    NotFoundError,
    QueryError,
    SketchpipeError,
    UnauthorizedError,
    UnavailableError,
)
from sketchpipe.schemas.config import parse_config


class Scripted(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append((self.path, self.headers))
        status, body, headers = self.server.answers.pop(0)
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in ({"content-length": len(body)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def serve():
    with contextlib.ExitStack() as exits:

        def start(*answers):
            server = exits.enter_context(HTTPServer(("127.0.0.1", 0), Scripted))
            server.answers, server.requests = list(answers), []
            server.url = f"http://127.0.0.1:{server.server_port}"
            threading.Thread(target=server.serve_forever, args=(0.01,)).start()
            exits.callback(server.shutdown)
            return server

        yield start


@pytest.fixture
def held_port():
    """A port that is ours, and refuses connections until it is told to listen."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held


def client(url, **settings):
    return Client(parse_config({}), url=url, **settings)


def test_keys_follow_every_cursor_even_past_an_empty_page(serve):
    pages = [(["a"], "1 &"), ([], "2"), (["b"], None)]
    server = serve(*[(200, {"keys": keys, "cursor": cursor}, {}) for keys, cursor in pages])
    assert list(client(server.url).keys("rows", "p")) == ["a", "b"]
    assert parse_qs(urlsplit(server.requests[1][0]).query) == {"prefix": ["p"], "cursor": ["1 &"]}


def test_the_token_is_sent_but_does_not_follow_a_redirect(serve):
    elsewhere = serve((200, {"streams": []}, {}))
    server = serve((302, b"", {"location": elsewhere.url + "/v1/streams"}))
    with pytest.raises(SketchpipeError, match="redirect"):
        client(server.url, token="secret").streams()
    assert server.requests[0][1]["authorization"] == "Bearer secret"
    assert elsewhere.requests == []


def test_loopback_is_not_reached_through_a_proxy(serve, monkeypatch):
    proxy, server = serve((502, b"", {})), serve((200, {"streams": []}, {}))
    monkeypatch.setenv("http_proxy", proxy.url)
    monkeypatch.setenv("no_proxy", "")
    assert client(server.url).streams() == []
    assert proxy.requests == []


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        ((401, {"error": "wrong token"}, {}), UnauthorizedError, "wrong token.*SKETCHPIPE_TOKEN"),
        ((404, {"error": "no key matches"}, {}), NotFoundError, "^no key matches$"),
        ((502, b"<html>", {}), UnavailableError, "status 502"),
        ((200, b"<html>", {}), SketchpipeError, "no sketchpipe answer"),
        ((200, {"hello": 1}, {}), SketchpipeError, "no sketchpipe answer"),
        ((200, b"{", {"content-length": 99}), UnavailableError, "cut short"),
    ],
)
def test_a_failed_answer_raises_the_error_that_fits(serve, answer, error, message):
    with pytest.raises(error, match=message):
        client(serve(answer).url).summary("rows")


@pytest.mark.parametrize("listening", [False, True])
def test_a_closed_or_silent_port_gives_the_address_and_the_setting(held_port, listening):
    if listening:
        held_port.listen()
    address = "{}:{}".format(*held_port.getsockname())
    with pytest.raises(UnavailableError, match=f"{address} .*SKETCHPIPE_URL or --url"):
        client(address).summary("rows", timeout=0.2)


def test_an_unlisted_stream_with_no_api_gets_a_suggestion(held_port):
    address = "{}:{}".format(*held_port.getsockname())
    with pytest.raises(NotFoundError, match=r"did you mean 'rows'.*SKETCHPIPE_URL"):
        client(address, brokers=address).send_rows("rowz", [1.0])


@pytest.mark.parametrize(
    "query",
    [{"top": 0}, {"via": "post"}, {"timeout": 0}, {"prefix": "\ud800"}, {"key": "k" * 2**24}],
)
def test_a_bad_query_is_refused_without_a_request(serve, query):
    server = serve()
    with pytest.raises(QueryError):
        client(server.url).summary("rows", **query)
    assert server.requests == []


def test_a_malformed_address_or_token_is_refused_without_being_shown(serve):
    url = serve().url
    for bad in (client(url.replace("//", "//me:secret@")), client(url, token="secret\n")):
        with pytest.raises(ConfigError) as caught:
            bad.streams()
        assert "secret" not in str(caught.value)


def test_importing_the_client_does_not_import_faust():
    code = "import sys, sketchpipe.app.client; print({'faust', 'aiokafka'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
