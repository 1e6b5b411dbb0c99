"""Send HTTP requests to the upstream, and keep track of whether it is reachable."""

from __future__ import annotations

import asyncio
import os
import ssl
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import suppress

import httpx

from agentbus.errors import InputError
from agentbus.outbox.config import Config
from agentbus.outbox.outcomes import GATEWAY_ERRORS, Answer, NoAnswer, Outcome
from agentbus.outbox.writes import TOKEN_VARIABLE, Request
from agentbus.record import replace

HOP_BY_HOP = frozenset(
    (
        "connection",
        "keep-alive",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    )
)
_NOT_FORWARDED = HOP_BY_HOP | {"host", "content-length", "expect", "accept-encoding"}
_BUFFERED_BYTES = 8 << 20
_CONNECT_SECONDS = 3.0
_PROBE_SECONDS = 3.0
_RECONNECT_SECONDS = 0.05
_IDLE_STREAM_SECONDS = 600.0


def parse_url(text: str) -> httpx.URL:
    """Return the upstream's URL. Refuse anything but plain HTTP or HTTPS without credentials."""
    if not text:
        raise InputError(
            "no upstream is named", "Give --upstream URL, or set AGENTBUS_UPSTREAM.", code="usage"
        )
    with suppress(httpx.InvalidURL, ValueError):
        url = httpx.URL(text)
        plain = not (url.userinfo or url.query or url.fragment) and (url.port or 0) < 65536
        if url.scheme in ("http", "https") and url.host and plain:
            return url
    # The error does not quote the URL, which may hold a password.
    raise InputError(
        "the upstream is not a plain HTTP URL",
        f"Write it like http://127.0.0.1:8000. A token goes in {TOKEN_VARIABLE}.",
    )


class Upstream:
    """This is the connection pool to the upstream, with what is known of the upstream's health."""

    def __init__(self, url: str) -> None:
        self.url = parse_url(url)
        self.reachable = True
        self.problem: str | None = None
        self.outages = 0
        self.wakeup = asyncio.Event()
        """This event is set when the relay's background loop should check the queue at once."""
        self._refusing = False
        # Unlike a client, a bare transport follows no redirects, uses no proxies, and keeps no
        # cookies between callers.
        self._transport = httpx.AsyncHTTPTransport(
            verify=ssl.create_default_context() if self.url.scheme == "https" else False,
            limits=httpx.Limits(max_connections=None, keepalive_expiry=2),
        )

    async def close(self) -> None:
        await self._transport.aclose()

    async def may_be_up(self) -> bool:
        """Return false while the upstream is known to be down, so that callers need not wait.

        If the last connection was refused, try to connect again first, because a refusal is quick.
        """
        if self.reachable or not self._refusing:
            return self.reachable
        port = self.url.port or (443 if self.url.scheme == "https" else 80)
        try:
            async with asyncio.timeout(_RECONNECT_SECONDS):
                _, writer = await asyncio.open_connection(self.url.host, port)
        except OSError as error:
            self._refusing = not isinstance(error, TimeoutError)
            return False
        writer.close()
        return True

    async def probe(self, config: Config) -> Outcome:
        """Request the policy's health path, and update `reachable` from the outcome."""
        request = Request(method="GET", path=config.policy.health)
        outcome = await self.exchange(request, config, min(config.timeout, _PROBE_SECONDS))
        if isinstance(outcome, Answer) and outcome.status >= 500 and outcome.status != 501:
            self._mark_unreachable(f"its health check answered {outcome.status}")
        return outcome

    async def exchange(self, request: Request, config: Config, timeout_seconds: float) -> Outcome:
        """Send a request as `open` does, but discard the remainder of a long answer."""
        outcome = await self.open(request, config, timeout_seconds)
        if isinstance(outcome, Answer) and outcome.rest:
            await outcome.rest.aclose()
            return replace(outcome, rest=None)
        return outcome

    async def open(self, request: Request, config: Config, timeout_seconds: float) -> Outcome:
        """Send a request, and return its outcome. The caller must read or close `Answer.rest`.

        `timeout_seconds` limits the whole exchange, however slowly the upstream sends its answer.
        """
        outgoing = self._build(request, config, timeout_seconds)
        try:
            async with asyncio.timeout(timeout_seconds):
                answer = await _read(await self._transport.handle_async_request(outgoing))
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            refused = isinstance(error, httpx.ConnectError)
            cause = f"cannot connect ({error})" if refused else "cannot connect in time"
            return self._mark_unreachable(cause, sent=False, refusing=refused)
        except (TimeoutError, httpx.TimeoutException):
            return self._mark_unreachable(f"no answer within {timeout_seconds:g}s")
        except httpx.LocalProtocolError:  # The error's own text would quote the header.
            return NoAnswer(
                reason=f"a header, or {TOKEN_VARIABLE}, is not valid in HTTP", sent=False
            )
        except (httpx.HTTPError, OSError):
            return self._mark_unreachable("the connection was dropped")
        if answer.status in GATEWAY_ERRORS:
            self.wakeup.set()  # A probe will tell whether the whole upstream is down.
        elif not self.reachable and answer.status < 500:
            self.reachable, self.problem = True, None
            self.wakeup.set()
        return answer

    def _mark_unreachable(
        self, reason: str, *, sent: bool = True, refusing: bool = False
    ) -> NoAnswer:
        """Note that the upstream is down, and return the outcome for the failed request."""
        if self.reachable:
            self.outages += 1
            self.wakeup.set()
        self.reachable, self.problem, self._refusing = False, reason, refusing
        return NoAnswer(reason=reason, sent=sent)

    def _build(self, request: Request, config: Config, timeout_seconds: float) -> httpx.Request:
        """Build the outgoing request, without hop-by-hop headers and with the upstream's token."""
        per_hop = (request.header("connection") or "").lower().replace(",", " ").split()
        headers = [
            (name, value)
            for name, value in request.headers
            if name not in _NOT_FORWARDED and name not in per_hop
        ]
        token_header = config.policy.token_header.lower()
        token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if token and request.header(token_header) is None:
            bare = token_header == "authorization" and " " not in token
            headers.append((token_header, f"Bearer {token}" if bare else token))
        target = request.path + (f"?{request.query}" if request.query else "")
        # The host comes from the URL alone. The target goes on the wire as it is, unparsed.
        return httpx.Request(
            request.method,
            self.url,
            headers=[
                (name.encode(), value.encode("latin-1", "replace")) for name, value in headers
            ],
            content=request.body,
            extensions={
                "target": self.url.raw_path.rstrip(b"/") + target.encode(),
                "timeout": {
                    "connect": min(_CONNECT_SECONDS, timeout_seconds * 0.9),
                    "read": max(_IDLE_STREAM_SECONDS, timeout_seconds),
                },
            },
        )


async def _read(response: httpx.Response) -> Answer:
    """Buffer a response. An event stream, or the excess of a long body, is left in `rest`."""
    headers = [(name.decode(), value.decode("latin-1")) for name, value in response.headers.raw]
    chunks, body = response.aiter_raw(), bytearray()
    try:
        if not response.headers.get("content-type", "").startswith("text/event-stream"):
            async for chunk in chunks:
                body += chunk
                if len(body) > _BUFFERED_BYTES:
                    break
            else:
                return Answer(status=response.status_code, headers=headers, body=bytes(body))
        rest = _remainder(response, chunks)
        await anext(rest)  # Closing a generator that has not started would not close the response.
    except BaseException:
        await response.aclose()
        raise
    return Answer(status=response.status_code, headers=headers, body=bytes(body), rest=rest)


async def _remainder(
    response: httpx.Response, chunks: AsyncIterator[bytes]
) -> AsyncGenerator[bytes, None]:
    """Yield an empty chunk and then the unread chunks, and close the response at the end."""
    try:
        yield b""
        async for chunk in chunks:
            yield chunk
    finally:
        await response.aclose()
