"""Check that a database can store every character, which only the encoding UTF8 ensures.

SQL_ASCII does not count. It stores any bytes, but its text functions cut characters in half.
"""

from __future__ import annotations

from contextlib import closing

from agentbus.store.diagnosis import not_utf8
from agentbus.store.postgres_pool import Server


def require_utf8(uri: str, schema: str, pool_size: int) -> None:
    """Raise an error with the remedy if the database has another encoding. Write nothing."""
    server = Server.acquire(uri, schema, pool_size)
    try:
        with closing(server.private_connection()) as connection:
            encoding = connection.info.parameter_status("server_encoding")
    finally:
        server.release()
    if encoding != "UTF8":
        raise not_utf8(f"the database {server.name} has the encoding {encoding}, not UTF8")
