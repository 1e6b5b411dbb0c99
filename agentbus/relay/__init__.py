"""The relay that agents point at, and the middleware that the hub adds."""

from agentbus.relay.idempotency import IdempotencyMiddleware

__all__ = ["IdempotencyMiddleware"]
