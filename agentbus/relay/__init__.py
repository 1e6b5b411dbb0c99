"""Provide the relay, which is an HTTP proxy in front of the outbox, and a middleware for upstreams.

The rules for queueing and replaying writes are not here, but in `agentbus.outbox`.
"""

from agentbus.relay.idempotency import IdempotencyMiddleware

__all__ = ["IdempotencyMiddleware"]
