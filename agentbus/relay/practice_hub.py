"""Serve a small stand-in for State Hub: `python -m agentbus.relay.practice_hub FOLDER [PORT]`.

Like State Hub, it does not enforce revisions. Every task exists, with the status `todo`, until a
write changes it.
"""

from __future__ import annotations

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from agentbus import web
from agentbus.relay.idempotency import IdempotencyMiddleware
from agentbus.system import jsonio

Entity = dict[str, Any]
_NEVER_CHANGED = {"status": "todo", "updated_at": "2026-01-01T00:00:00+00:00"}


class PracticeHub:
    """The practice hub keeps its whole state in one file, which has a line for each write."""

    def __init__(self, folder: Path) -> None:
        self._journal = folder / "writes.jsonl"
        self._progress: list[Entity] = []
        self._tasks: dict[str, Entity] = {}
        self._by_key: dict[str, Entity] = {}
        self._journal.touch()
        lines = self._journal.read_bytes().splitlines(keepends=True)
        for line in lines:
            self._apply(**jsonio.loads(line))
        routes = [
            Route("/state/health", lambda _: JSONResponse({"status": "ok"})),
            Route("/state/summary", self._summary),
            Route("/progress/", self._events, methods=["GET", "POST"]),
            Route("/tasks/{id}", self._task, methods=["GET", "PATCH"]),
        ]
        idempotency = Middleware(IdempotencyMiddleware, path=folder / "idempotency.db")
        self.app = Starlette(routes=routes, middleware=[idempotency])

    async def _summary(self, _: Request) -> Response:
        return JSONResponse({"progress_events": len(self._progress), "tasks": self._tasks})

    async def _events(self, request: Request) -> Response:
        if request.method == "GET":
            return JSONResponse(self._progress)
        event = {**await request.json(), "id": len(self._progress) + 1}
        return JSONResponse(self._write(request, None, event), 201)

    async def _task(self, request: Request) -> Response:
        id = request.path_params["id"]
        changes = await request.json() if request.method == "PATCH" else None
        task = self._tasks.get(id, {"id": id, **_NEVER_CHANGED})
        if changes is None:
            return JSONResponse(task)
        fields = {
            name: value for name, value in changes.items() if not name.startswith("expected_")
        }
        now = {"updated_at": datetime.now(UTC).isoformat()}
        return JSONResponse(self._write(request, id, task | fields | now))

    def _write(self, request: Request, task: str | None, record: Entity) -> Entity:
        """Store and apply a write, and return its record. A repeated key returns the first one."""
        # The key is stored with the record, which covers a crash before the middleware's commit.
        key = request.headers.get("idempotency-key")
        if key in self._by_key:
            return self._by_key[key]
        with open(self._journal, "ab", buffering=0) as journal:
            journal.write(jsonio.dump_line({"key": key, "task": task, "record": record}))
        self._apply(key, task, record)
        return record

    def _apply(self, key: str | None, task: str | None, record: Entity) -> None:
        if key:
            self._by_key[key] = record
        if task is None:
            self._progress.append(record)
        else:
            self._tasks[task] = record


def main(folder: str, port: str = "0") -> None:
    """Print the practice hub's URL, and serve until the process is stopped."""
    hub = PracticeHub(Path(folder))
    # The port is shared, so that a parent process can keep it reserved across a restart.
    with web.listen("127.0.0.1", int(port), share_port=True) as listener:
        print(web.url_of(listener), flush=True)
        web.server(web.Guard(hub.app), lambda text: print(text, file=sys.stderr)).run([listener])


if __name__ == "__main__":
    main(*sys.argv[1:])
