"""Serve the dashboard. Every route only reads from the bus.

The URL that `ui` prints ends in a token. Every route is served below it, and the routes that show
no source or prompts are also served without it.
"""

from __future__ import annotations

import asyncio
import re
import secrets
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from agentbus import web
from agentbus.api import Bus
from agentbus.api.outbox import Outbox
from agentbus.bus.log import Filter
from agentbus.dashboard import private_views, views
from agentbus.errors import AgentBusError, InputError, NotFoundError
from agentbus.system import jsonio

# The scripts are joined in this order, so each can use what the earlier ones define.
_SCRIPTS = ("elements.js", "loading.js", "task.js", "layout.js", "graph.js", "report.js", "page.js")
_FILES = {"/": ("index.html",), "/page.js": _SCRIPTS, "/page.css": ("page.css",)}
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
}
_NO_TOKEN = "This needs the token in the URL that `agentbus ui` has printed."
_THREADS_PER_ROUTE = 2  # Slow runs of git must leave threads for the other routes.
_REDRAW_SECONDS = 2  # Heartbeats and leases change without a message that would wake us.
_REST_SECONDS = 0.2  # This pause keeps a busy bus from causing a redraw for every message.


def serve(bus: Bus, outbox: Outbox, port: int, on_ready: Callable[[str], object]) -> None:
    """Serve the page on loopback until stopped. `on_ready` gets the URL once the port is open."""

    def file(request: Request) -> Response:
        paths = [Path(__file__).with_name(name) for name in _FILES[request.url.path]]
        content = b"\n".join(path.read_bytes() for path in paths)
        return Response(content, media_type=_TYPES[paths[0].suffix], headers=_HEADERS)

    def messages(request: Request) -> Response:
        given = {name: value for name, value in request.query_params.items() if value}.get
        wanted = Filter(
            type=given("type"), sender=given("from"), to=given("to"), correlation_id=given("about")
        )
        return JSONResponse(views.feed(bus, wanted), headers=_HEADERS)

    async def changes() -> AsyncIterator[bytes]:
        seq, timeout = 0, 0
        while not server.should_exit:
            try:
                seq = await run_in_threadpool(bus.wait_for_news, seq, timeout)
                state = await run_in_threadpool(views.state, bus, outbox) | {"seq": seq}
            except AgentBusError as error:
                state = {"error": error.message}
                await asyncio.sleep(_REDRAW_SECONDS)
            yield b"data: " + jsonio.dump_line(state) + b"\n"
            timeout = _REDRAW_SECONDS
            await asyncio.sleep(_REST_SECONDS)

    def events(_: Request) -> Response:
        return StreamingResponse(changes(), media_type="text/event-stream", headers=_HEADERS)

    def refused(_: Request, error: Exception) -> Response:
        return _error(str(error), 400 if isinstance(error, InputError) else 503)

    routes = [Route(path, file) for path in _FILES]
    routes += [
        Route("/messages", messages),
        Route("/events", events),
        _private("/graph", lambda _: private_views.plan(bus)),
        _private("/report", lambda _: private_views.report(bus)),
        _private("/task", lambda name: private_views.task(bus, name)),
        _private("/diff", lambda name: private_views.diff(bus, name)),
        _private("/log", lambda name: private_views.log(bus, name)),
    ]
    app = Starlette(routes=routes, exception_handlers={AgentBusError: refused})
    app.router.redirect_slashes = False
    token = secrets.token_hex(16)
    guarded = web.Guard(_below_token(app, token))
    server = web.server(guarded, bus.session.warn, grace=_REDRAW_SECONDS + 1)
    with web.listen("127.0.0.1", port) as listener:
        on_ready(f"{web.url_of(listener)}/{token}")
        asyncio.run(server.serve([listener]))


def _below_token(app: ASGIApp, token: str) -> ASGIApp:
    """Take any token off the front of each request's path, and note whether it was the right one.

    A wrong token is taken off too, so that a page from an earlier run still gets the open routes.
    """

    async def route(scope: Scope, receive: Receive, send: Send) -> None:
        first, _, rest = scope["path"].removeprefix("/").rstrip("/").partition("/")
        path = rest if rest or re.fullmatch("[0-9a-f]+", first) else first
        has_token = secrets.compare_digest(first.encode(errors="replace"), token.encode())
        await app({**scope, "path": f"/{path}", "has_token": has_token}, receive, send)

    return route


def _private(path: str, view: Callable[[str], object]) -> Route:
    """Return a route that needs the token. `view` gets the query's `task`."""
    turns = asyncio.Semaphore(_THREADS_PER_ROUTE)

    async def answer(request: Request) -> Response:
        if not request.scope["has_token"]:
            return _error(_NO_TOKEN, 403)
        try:
            async with turns:
                found = await run_in_threadpool(view, request.query_params.get("task", ""))
        except NotFoundError as error:
            return _error(error.message, 404)
        return JSONResponse(found, headers=_HEADERS)

    return Route(path, answer)


def _error(reason: str, status: int) -> Response:
    return JSONResponse({"error": reason}, status, _HEADERS)
