"""The dashboard's files. They hold no data, so they are served without the token."""

from pathlib import Path

from aiohttp import web

_FOLDER = Path(__file__).with_name("data")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'",
    *(f"{kind}-src 'self'" for kind in ("script", "style", "img", "connect")),
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # The browser then refuses to parse any string as HTML, whatever a script asks.
    "require-trusted-types-for 'script'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "Referrer-Policy": "no-referrer",
    # Modules from two releases must not meet in one page.
    "Cache-Control": "no-cache",
}


class Dashboard:
    """Reads every file at once, so that no request's path ever reaches the file system."""

    def __init__(self) -> None:
        self._files: dict[str, tuple[bytes, str]] = {}
        for file in _FOLDER.iterdir():
            if file.suffix in _TYPES:
                path = "/" if file.name == "index.html" else f"/assets/{file.name}"
                self._files[path] = (file.read_bytes(), _TYPES[file.suffix])

    def serves(self, path: str) -> bool:
        return path in self._files

    def routes(self) -> list[web.RouteDef]:
        return [web.get(path, self._send) for path in self._files]

    async def _send(self, request: web.Request) -> web.Response:
        body, kind = self._files[request.path]
        return web.Response(body=body, content_type=kind, charset="utf-8", headers=_HEADERS)
