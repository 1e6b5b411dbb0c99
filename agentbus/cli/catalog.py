"""List every command by section. A command's module is imported only when it is needed."""

from __future__ import annotations

from importlib import import_module

from agentbus.cli.spec import Command

# Each entry has a title for `help --all`, a module in commands/, and that module's commands.
# A command's function has its name with underscores: `blob put` is `blob_put`.
SECTIONS: tuple[tuple[str, str, tuple[str, ...]], ...] = (
    ("Set up", "getting_started", ("init", "demo")),
    ("Messages", "messages", ("send", "poll", "ack", "ask", "reply")),
    (
        "Handlers",
        "handlers",
        ("listen", "dead-letters list", "dead-letters retry", "dead-letters drop"),
    ),
    (
        "Tasks",
        "tasks",
        (
            *("spawn", "start", "done", "approve", "request-changes", "merge"),
            *("fail", "cancel", "retry"),
        ),
    ),
    ("Queue and workers", "queue", ("add", "edit")),
    (
        "Queue and workers",
        "workers",
        ("next", "run", "work", "review", "logs", "pause", "resume", "kill"),
    ),
    ("From inside a task", "task_progress", ("progress", "blocked", "step")),
    (
        "Turns and recovery",
        "journal",
        ("turn submit", "turn mark", "turn list", "turn show", "recover"),
    ),
    ("Look around", "results", ("report", "diff")),
    ("Look around", "views", ("status", "show", "agents", "claims", "log", "tail")),
    ("Look around", "search", ("search", "thread", "stats", "query")),
    ("Heartbeats and leases", "leases", ("heartbeat", "claim", "renew", "release")),
    (
        "Relay and outbox",
        "outbox",
        (
            *("relay", "outbox enqueue", "outbox status", "outbox list", "outbox show"),
            *("outbox replay", "outbox retry", "outbox cancel", "outbox dead", "outbox prune"),
            *("outbox export", "outbox import", "outbox drill"),
        ),
    ),
    ("Coding agents", "agents", ("setup", "prime", "mcp", "ui")),
    ("Coding agents", "hook", ("hook",)),
    ("File reservations", "reservations", ("reserve", "unreserve", "reservations", "guard")),
    ("Many hosts", "hosts", ("fleet", "lead", "migrate")),
    ("Files and history", "storage", ("blob put", "blob get", "export", "snapshot", "import")),
    ("Upkeep", "upkeep", ("prune", "agents forget", "backup", "restore", "doctor")),
)

GROUPS = {
    "blob": "Store and fetch bytes by their hash.",
    "dead-letters": "Manage the messages that `listen` has set aside.",
    "outbox": "Manage the queued writes for State Hub or another upstream.",
    "turn": "Journal prompts, so that a crash loses none.",
}

# These commands' functions have other names, because Python already uses theirs.
_SHADOWING = {"next": "next_task", "import": "import_history"}


def is_prefix(words: list[str], following: str) -> bool:
    """Return whether the following word still belongs to the name, as in `agents forget`."""
    name = " ".join(words)
    return not words or name in GROUPS or (name, following) == ("agents", "forget")


def find(name: str) -> Command | None:
    """Import and return the command with this name, or return None if there is none."""
    for _, module, commands in SECTIONS:
        if name in commands:
            functions = import_module(f"agentbus.cli.commands.{module}")
            function = name.replace("-", "_").replace(" ", "_")
            return Command(name, getattr(functions, _SHADOWING.get(function, function)))
    return None


def by_section() -> dict[str, list[Command]]:
    """Import every command, and return them under the titles of their sections."""
    sections: dict[str, list[Command]] = {}
    for title, _, names in SECTIONS:
        sections.setdefault(title, []).extend(filter(None, map(find, names)))
    return sections
