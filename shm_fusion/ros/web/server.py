"""The HTTP server. It has a thread of its own, and takes no lock that an estimator needs."""

import asyncio
import json
import socket
from collections.abc import Awaitable, Callable, Mapping
from importlib.resources import files
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route
from uvicorn.protocols.http.h11_impl import H11Protocol

from shm_fusion.core.errors import InputError
from shm_fusion.ros.web.access import Access

# From a GET's query, or a POST's JSON object, to the JSON of the answer.
Handler = Callable[[Mapping[str, Any]], Awaitable[Any]]

MOST_CONNECTIONS = 64
_MOST_BODY_BYTES = 65_536
_SCRIPTS = ("page.js", "common.js", "chart.js", "camera.js")
_FILES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{f"/{name}": (name, "text/javascript") for name in _SCRIPTS},
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Server:
    """Serves the page's files to anyone, and the handlers to those whom `access` allows."""

    def __init__(
        self, access: Access, gets: Mapping[str, Handler], posts: Mapping[str, Handler]
    ) -> None:
        self._access = access
        routes = [_file(path, *file) for path, file in _FILES.items()]
        routes += [self._route(path, "GET", handler) for path, handler in gets.items()]
        routes += [self._route(path, "POST", handler) for path, handler in posts.items()]
        config = uvicorn.Config(
            Starlette(routes=routes),
            http=_Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            proxy_headers=False,
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(config)
        self._socket = access.listen()
        host = f"[{access.host}]" if self._socket.family == socket.AF_INET6 else access.host
        self.url = f"http://{host}:{self._socket.getsockname()[1]}/"

    def run(self) -> None:
        """Until `stop`."""
        with self._socket:
            asyncio.run(self._server.serve([self._socket]))

    def stop(self) -> None:
        self._server.should_exit = True

    def _route(self, path: str, method: str, handler: Handler) -> Route:
        async def answer(request: Request) -> Response:
            if refusal := self._access.refusal(method, request.headers):
                return _json({"error": refusal[1]}, refusal[0])
            try:
                given = await _body(request) if method == "POST" else request.query_params
                return _json(await handler(given))
            except InputError as error:
                return _json({"error": str(error)}, 400)
            except TimeoutError as error:
                return _json({"error": str(error)}, 503)

        return Route(path, answer, methods=[method])


class _Connection(H11Protocol):
    """Drops the longest idle connection when there are too many.

    A phone that walks out of range never closes its own, and the recorder needs files too.
    """

    def connection_made(self, transport: Any) -> None:
        self.heard_s = self.loop.time()
        others: list[Any] = [c for c in self.connections if not c.transport.is_closing()]
        if len(others) >= MOST_CONNECTIONS:
            min(others, key=lambda connection: connection.heard_s).transport.abort()
        # Else each answer's body waits 40 ms for the acknowledgement of its header.
        transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        super().connection_made(transport)

    def data_received(self, data: bytes) -> None:
        self.heard_s = self.loop.time()
        super().data_received(data)


def _file(path: str, name: str, media_type: str) -> Route:
    content = (files("shm_fusion.ros.web") / name).read_bytes()

    async def answer(request: Request) -> Response:
        return Response(content, headers=_HEADERS, media_type=media_type)

    return Route(path, answer)


def _json(content: Any, status: int = 200) -> Response:
    return Response(json.dumps(content, allow_nan=False), status, _HEADERS, "application/json")


async def _body(request: Request) -> Mapping[str, Any]:
    data = b""
    try:
        async for chunk in request.stream():
            data += chunk
            if len(data) > _MOST_BODY_BYTES:
                raise InputError(f"A request may have at most {_MOST_BODY_BYTES} bytes.")
        given = json.loads(data or "{}")
    except InputError:
        raise
    except (ValueError, RecursionError, ClientDisconnect):
        given = None
    if not isinstance(given, dict):
        raise InputError("The request is not a JSON object.")
    return given
