"""Serve the dashboard. Every route only reads from the bus."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from agentbus import web
from agentbus.api import Bus
from agentbus.api.outbox import Outbox
from agentbus.bus.log import Filter
from agentbus.dashboard import views
from agentbus.errors import AgentBusError, InputError
from agentbus.system import jsonio

_FILES = {"/": "index.html", "/page.js": "page.js", "/page.css": "page.css"}
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_REDRAW_SECONDS = 2  # Heartbeats and leases change without a message that would wake us.
_REST_SECONDS = 0.2  # This pause keeps a busy bus from causing a redraw for every message.


def serve(bus: Bus, outbox: Outbox, port: int, on_ready: Callable[[str], object]) -> None:
    """Serve the page on loopback until stopped. `on_ready` gets the URL once the port is open."""

    def file(request: Request) -> Response:
        path = Path(__file__).with_name(_FILES[request.url.path])
        return Response(path.read_bytes(), media_type=_TYPES[path.suffix], headers=_HEADERS)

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
        return JSONResponse({"error": str(error)}, 400 if isinstance(error, InputError) else 503)

    routes = [Route(path, file) for path in _FILES]
    routes += [Route("/messages", messages), Route("/events", events)]
    app = Starlette(routes=routes, exception_handlers={AgentBusError: refused})
    server = web.server(web.Guard(app), bus.session.warn, grace=_REDRAW_SECONDS + 1)
    with web.listen("127.0.0.1", port) as listener:
        on_ready(web.url_of(listener))
        asyncio.run(server.serve([listener]))
