"""Listening, and turning every failure into JSON."""

import socket

from aiohttp import web
from prometheus_client import CollectorRegistry

from sketchpipe.app._http.routes import Handler, Readiness, json_response, routes
from sketchpipe.app._query.desk import QueryDesk
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import ConfigError, SketchpipeError


class HttpServer:
    """Takes its port at once, so that a busy one is found before anything else starts."""

    def __init__(self, config: Config) -> None:
        self._socket = _listen(config.http)
        host, port = self._socket.getsockname()[:2]
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        limit = config.limits.request_bytes
        self._app = web.Application(middlewares=[_errors_as_json], client_max_size=limit)
        self._runner = web.AppRunner(
            self._app, access_log=None, max_line_size=limit, shutdown_timeout=2
        )

    def route(self, desk: QueryDesk, health: Readiness, registry: CollectorRegistry) -> None:
        self._app.add_routes(routes(desk, health, registry))

    async def start(self) -> None:
        await self._runner.setup()
        await web.SockSite(self._runner, self._socket).start()

    async def stop(self) -> None:
        await self._runner.cleanup()


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        response = await handler(request)
    except SketchpipeError as error:
        response = json_response({"error": str(error)}, error.status)
    except web.HTTPError as error:
        message = f"{error.reason.lower()}: {request.method} {quoted(request.path)}"
        response = json_response({"error": message}, error.status)
    response.headers["X-Content-Type-Options"] = "nosniff"
    return response


def _listen(address: str) -> socket.socket:
    host, _, port = address.rpartition(":")
    host = host.strip("[]") or "127.0.0.1"
    if not (port.isascii() and port.isdigit() and int(port) < 2**16):
        raise ConfigError(f"--http takes HOST:PORT, not {quoted(address)}")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, int(port)), family=family)
    except OSError as error:
        cause = (error.strerror or "").split(" (while")[0]
        raise ConfigError(f"cannot listen on {address} (set --http): {cause}") from None
