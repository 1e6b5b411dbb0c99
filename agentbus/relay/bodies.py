"""Reading a request's body without letting it fill the memory."""

from __future__ import annotations

from starlette.requests import Request

MAX_REQUEST_BYTES = 10 << 20


async def capped_body(request: Request) -> bytes | None:
    """None if it is too long."""
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > MAX_REQUEST_BYTES:
        return None
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_REQUEST_BYTES:
            return None
    return bytes(body)
