"""Listening, turning away what may not be served, and turning every failure into JSON."""

import asyncio
import socket

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong
from prometheus_client import CollectorRegistry

from sketchpipe.app._http import openapi
from sketchpipe.app._http.access import Access, choose_endpoint
from sketchpipe.app._http.dashboard import Dashboard
from sketchpipe.app._http.routes import OPEN_PATHS, Handler, Readiness, json_response, routes
from sketchpipe.app._query.pool import QueryPool
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import ConfigError, SketchpipeError

_HEADER_BYTES = 8190
_OTHER_PARAMETERS = 16
_OPEN_PATHS = (*OPEN_PATHS, openapi.PATH)


class HttpServer:
    """Takes its port at once, so that a busy one is found before anything else starts."""

    def __init__(self, config: Config) -> None:
        endpoint = choose_endpoint(config)
        self._access = Access(config, endpoint.name)
        self._limits = config.limits
        self._dashboard = Dashboard()
        try:
            self._socket = socket.create_server(endpoint.address, family=endpoint.family)
        except OSError as error:
            cause = (error.strerror or "").split(" (while")[0]
            raise ConfigError(f"cannot listen on {config.http} (set --http): {cause}") from None
        host, port = self._socket.getsockname()[:2]
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            refusal = self._refusal(request)
            return await handler(request) if refusal is None else refusal

        self._app = web.Application(
            middlewares=[_errors_as_json, guard], client_max_size=self._limits.request_bytes
        )
        self._runner = web.AppRunner(self._app, shutdown_timeout=2, handler_cancellation=True)
        self._listener: asyncio.Server | None = None

    def route(self, pool: QueryPool, health: Readiness, registry: CollectorRegistry) -> None:
        self._app.add_routes(routes(pool, health, registry, self._admits))
        self._app.add_routes([*self._dashboard.routes(), openapi.route()])

    async def start(self) -> None:
        await self._runner.setup()
        self._listener = await asyncio.get_running_loop().create_server(
            self._connection, sock=self._socket
        )

    async def stop(self) -> None:
        (self._listener or self._socket).close()
        await self._runner.cleanup()

    def _connection(self) -> "_Connection":
        assert self._runner.server is not None
        return _Connection(
            self._runner.server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            max_line_size=self._limits.request_bytes,
            max_field_size=_HEADER_BYTES,
        )

    def _admits(self, request: web.Request) -> bool:
        return self._access.admits(request.headers.get("Authorization", ""))

    def _refusal(self, request: web.Request) -> web.Response | None:
        if not self._access.serves(request.headers.get("Host")):
            return _error(
                403,
                "a worker with no token answers only to localhost, and the Host header names "
                "another: set SKETCHPIPE_TOKEN, or waive it with --allow-unauthenticated",
            )
        is_open = request.path in _OPEN_PATHS or self._dashboard.serves(request.path)
        if not is_open and not self._admits(request):
            tried = "Authorization" in request.headers
            response = _error(401, f"the bearer token is {'wrong' if tried else 'missing'}")
            why = ', error="invalid_token"' if tried else ""
            response.headers["WWW-Authenticate"] = f'Bearer realm="sketchpipe"{why}'
            return response
        size, keys = self._limits.request_bytes, self._limits.query_keys
        if (request.content_length or 0) > size:
            return _error(413, f"the body is above limits.request_bytes ({size})")
        # Counted unparsed: parsing a million parameters would hold up the event loop.
        if request.raw_path.count("&") > keys + _OTHER_PARAMETERS:
            return _error(400, f"the query names more keys than limits.query_keys ({keys})")
        return None


class _Connection(web.RequestHandler):
    """aiohttp would log a request that it cannot parse, and quote it back, token and all."""

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        if not isinstance(exc, HttpProcessingError):
            return super().handle_error(request, status, exc, message)
        if not isinstance(exc, LineTooLong):
            response = _error(400, "the request is not valid HTTP")
        elif (limit := int(exc.args[1])) == _HEADER_BYTES:
            response = _error(431, f"a header is above {limit} bytes")
        else:
            response = _error(414, f"the URL is above limits.request_bytes ({limit})")
        response.force_close()
        return response


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        response = await handler(request)
    except SketchpipeError as error:
        response = _error(error.status, str(error))
    except web.HTTPError as error:
        message = f"{error.reason.lower()}: {request.method} {quoted(request.path)}"
        response = _error(error.status, message)
    response.headers["X-Content-Type-Options"] = "nosniff"
    return response


def _error(status: int, message: str) -> web.Response:
    return json_response({"error": message}, status)
