"""Serve HTTP for the relay and the dashboard, guarded against other hosts and web pages."""

from __future__ import annotations

import hmac
import ipaddress
import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import urlsplit

import uvicorn
from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from agentbus.errors import InputError, UnavailableError

TOKEN_HEADER = "x-agentbus-token"
_MAX_PORT = 65535


def is_loopback(host: str | None) -> bool:
    """Return whether `host` is `localhost` or a loopback address."""
    with suppress(ValueError):
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    return False


def listen(host: str, port: int, *, share_port: bool = False) -> socket.socket:
    """Return a listening socket. Port 0 takes any free port. `share_port` sets SO_REUSEPORT."""
    if not 0 <= port <= _MAX_PORT:
        raise InputError(f"{port} is not a port", f"Give 1 to {_MAX_PORT}, or 0 for any free one.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, reuse_port=share_port)
    except (OSError, UnicodeError) as error:
        raise UnavailableError(
            f"cannot listen on {host} port {port}: {error}",
            "Stop what is using it, or choose another with --port.",
            code="port_in_use",
        ) from None
    # Connections inherit this option. Without it, a body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def url_of(listener: socket.socket) -> str:
    """Return the HTTP URL of a listening socket."""
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def server(app: ASGIApp, warn: Callable[[str], None], *, grace: int = 1) -> uvicorn.Server:
    """Return a server for `app` that passes its warnings and errors to `warn`.

    It keeps no access log, because a query can hold a secret. At shutdown, running requests get
    `grace` seconds to finish.
    """

    class ToWarn(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            cause = record.exc_info[0] if record.exc_info else None
            if cause is None or issubclass(cause, Exception):  # Skip cancellations at shutdown.
                warn(record.getMessage().strip() + (f": {cause.__name__}" if cause else ""))

    logger = logging.getLogger("uvicorn")
    logger.handlers, logger.propagate = [ToWarn(logging.WARNING)], False
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        date_header=False,
        timeout_graceful_shutdown=grace,
    )
    return uvicorn.Server(config)


class Guard:
    """This ASGI middleware refuses requests from other web pages and from unauthorised callers.

    With a token, a caller must send that token. Without a token, the Host header must name a
    loopback address, which defeats DNS rebinding.
    """

    def __init__(self, app: ASGIApp, token: str | None = None) -> None:
        self._app = app
        self._token = token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if refused := self._refusal(Headers(scope=scope)):
            status, reason = refused
            fields = {"queued": False, "error": "forbidden", "reason": reason}
            await JSONResponse(fields, status)(scope, receive, send)
            return
        headers = [pair for pair in scope["headers"] if pair[0] != TOKEN_HEADER.encode()]
        await self._app({**scope, "headers": headers}, receive, send)

    def _refusal(self, headers: Headers) -> tuple[int, str] | None:
        """Return the status and the reason with which to refuse a request, or None to admit it."""
        host = headers.get("host", "")
        if self._token:
            given = headers.get(TOKEN_HEADER, "").encode("latin-1")
            if not hmac.compare_digest(given, self._token.encode()):
                return 401, "Send the relay's token in the header X-Agentbus-Token."
        elif not is_loopback(_host_name(host)):
            return 403, "The Host header must name a loopback address."
        foreign = headers.get("origin") not in (None, f"http://{host}")
        embedded = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        if foreign or (embedded and headers.get("sec-fetch-dest") != "document"):
            return 403, "Requests from other web pages are refused."
        return None


def _host_name(header: str) -> str | None:
    """Return a Host header's name without the port, or None if the header is malformed."""
    with suppress(ValueError):
        return None if "@" in header else urlsplit(f"//{header}").hostname
    return None
