"""Define each setting: its key, its default, its parser and its help text."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from agentbus import validate
from agentbus.clock import positive_seconds

T = TypeVar("T")


class Setting(Generic[T]):
    """A setting has a key in config.toml, a default, a parser and environment variables.

    `about` is the help text for docs/settings.md and the template of config.toml. `alias` is a
    second environment variable.
    """

    def __init__(
        self, key: str, default: object, parse: Callable[[Any], T], about: str, alias: str = ""
    ) -> None:
        self.key = key
        self.default = default
        self.parse = parse
        self.about = about
        self.variable = "AGENTBUS_" + key.upper().replace(".", "_")
        self.variables: tuple[str, ...] = (self.variable, alias) if alias else (self.variable,)

    @property
    def default_toml(self) -> str:
        """Return the default as it would be written in config.toml."""
        import tomlkit

        default: Any = self.default
        return str(tomlkit.item(default).as_string())


SQLITE, POSTGRES = "sqlite", "postgres"
URI_VARIABLES = ("AGENTBUS_DB_URI", "STATE_DB_URI")

BACKEND = Setting(
    "backend",
    SQLITE,
    validate.one_of(SQLITE, POSTGRES),
    'Where the bus is stored. `init` and `migrate` set this to "postgres", so that a process '
    "without AGENTBUS_DB_URI stops instead of using the old bus.db.",
)
BACKEND.variables = ()  # A leftover variable must not bring the old bus.db back into use.
DB_SCHEMA = Setting(
    "db_schema", "agentbus", validate.schema, "The PostgreSQL schema that holds this bus."
)
DB_POOL_SIZE = Setting(
    "db_pool_size",
    8,
    validate.positive_number,
    "The maximum number of pooled PostgreSQL connections in one process.",
    "STATE_DB_POOL_SIZE",
)
LIVE_EXPORT = Setting(
    "live_export",
    True,
    validate.boolean,
    "Whether each new message is appended to bus.jsonl at once. If false, `agentbus export` "
    "brings the file up to date.",
)
GIT_REMOTE = Setting(
    "git.remote",
    "",
    validate.remote,
    "The git remote through which several hosts share task branches and merges.",
)
DURABILITY = Setting(
    "durability",
    "normal",
    validate.one_of("normal", "full"),
    'With "normal", a commit to SQLite survives the crash of any process. With "full", each '
    "commit is synced to disk, and also survives a power cut.",
)
WORKTREES_DIR = Setting(
    "worktrees.dir",
    "",
    validate.folder,
    "The folder for new worktrees: an absolute path, one that starts with ~, or one relative to "
    "the main checkout. If empty, it is worktrees/ in the state folder.",
)
BRANCH_PREFIX = Setting(
    "branch.prefix",
    "feat/",
    validate.branch_prefix,
    "The text before a new task's name in the name of its branch. It may be empty.",
)
SPAWN_SETUP = Setting(
    "spawn.setup",
    "",
    validate.command,
    "A shell command that prepares each new worktree, such as `npm ci`.",
)
SPAWN_TIMEOUT = Setting("spawn.timeout", "30m", positive_seconds, "How long spawn.setup may run.")
TASK_LEASE = Setting(
    "task.lease",
    "30m",
    positive_seconds,
    "How long a worker may go without a heartbeat before its task can be taken over.",
)
TASK_MAX_ATTEMPTS = Setting(
    "task.max_attempts",
    3,
    validate.positive_number,
    "The maximum number of attempts at a queued or supervised task.",
)
TASK_BACKOFF = Setting(
    "task.backoff",
    "2s",
    positive_seconds,
    "The wait after a task's first failed attempt. It doubles with each further failure, up to an "
    "hour.",
)
TASK_LIMIT_BACKOFF = Setting(
    "task.limit_backoff",
    "10s",
    positive_seconds,
    "The first wait after a client reports a usage limit without a reset time. It doubles while "
    "the limit lasts, up to 15 minutes.",
)
TASK_FIRST_PORT = Setting(
    "task.first_port",
    20000,
    validate.first_port,
    "The lowest AGENTBUS_PORT. Each running task or check gets ten ports of its own, between this "
    "one and 32767.",
)
REVIEW_MAX_ROUNDS = Setting(
    "review.max_rounds",
    3,
    validate.positive_number,
    "How many times a supervised reviewer may review a task before the task waits for a person.",
)
MERGE_CHECK = Setting(
    "merge.check",
    "",
    validate.command,
    "A shell command, such as the test suite, that must pass on the merged files before `merge` "
    "changes the target.",
)
MERGE_TIMEOUT = Setting("merge.timeout", "30m", positive_seconds, "How long merge.check may run.")
MERGE_BATCH = Setting(
    "merge.batch",
    1,
    validate.positive_number,
    "The maximum number of tasks that are merged together and checked once. `init` writes 16.",
)
MERGE_RETRIES = Setting(
    "merge.retries",
    0,
    validate.whole_number,
    "How many more times a failed merge.check is run. A pass on a retry is recorded as flaky.",
)
MERGE, SQUASH, REBASE, PULL_REQUEST = STRATEGIES = "merge", "squash", "rebase", "pull-request"
MERGE_STRATEGY = Setting(
    "merge.strategy",
    MERGE,
    validate.one_of(*STRATEGIES),
    'How a task reaches its target: "merge" makes a merge commit, "squash" makes one commit of '
    'its work, "rebase" adds its commits one by one, and "pull-request" opens a pull request.',
)
MERGE_OPEN_REQUEST = Setting(
    "merge.open_request",
    "",
    validate.command,
    "The command that opens a pull request, such as `gh pr create`. No shell runs it.",
)
COMMIT_MESSAGE = Setting(
    "commit.message",
    "chore: {summary}",
    validate.commit_message,
    "The first line of each commit that agentbus makes. {summary} says what the commit does, such "
    'as "merge task login", and {task} is the name of the task.',
)
HISTORY_ON_MERGE = Setting(
    "history.on_merge",
    False,
    validate.boolean,
    "Whether to run `snapshot --commit` after each merge, which commits the log to git.",
)
NOTIFY = Setting(
    "notify",
    "",
    validate.command,
    "A shell command that is run when a person is needed, and when the queue has drained. It gets "
    "the event as JSON on stdin.",
)

RETENTION = Setting(
    "retention",
    "off",
    validate.or_off(positive_seconds),
    'An age, such as "30d". Running workers and relays prune what is older, every hour.',
)
MAX_BACKLOG = Setting(
    "max_backlog",
    "off",
    validate.or_off(validate.positive_number),
    "A number of messages. A send is refused if its recipient already has this many unacked.",
)

UPSTREAM = Setting(
    "upstream",
    "",
    validate.string,
    "The URL of the REST service behind the relay.",
    "STATEHUB_UPSTREAM_URL",
)
OUTBOX_SECRETS = Setting(
    "outbox.secrets",
    "refuse",
    validate.one_of("refuse", "redact"),
    'What happens to a write that contains a secret and would have to be queued. "refuse" rejects '
    'it, and "redact" queues it with the secret removed.',
)
OUTBOX_TIMEOUT = Setting(
    "outbox.timeout",
    "10s",
    positive_seconds,
    "How long to wait for the upstream to answer a read, or a write that can be queued.",
)
OUTBOX_ONLINE_TIMEOUT = Setting(
    "outbox.online_timeout",
    "2m",
    positive_seconds,
    "How long to wait for the upstream to answer a write that cannot be queued.",
)
OUTBOX_LEASE = Setting(
    "outbox.lease",
    "30s",
    positive_seconds,
    "How long a frozen process keeps an envelope that it is sending, before another may send it. "
    "A running process renews this lease, and a dead one loses it at once.",
)
OUTBOX_BACKOFF = Setting(
    "outbox.backoff",
    "1s",
    positive_seconds,
    "The wait after an envelope's first failed attempt. It doubles with each further failure.",
)
OUTBOX_MAX_BACKOFF = Setting(
    "outbox.max_backoff",
    "5m",
    positive_seconds,
    "The longest wait between two attempts to send an envelope.",
)
OUTBOX_MAX_ATTEMPTS = Setting(
    "outbox.max_attempts",
    8,
    validate.positive_number,
    "How many server errors and timeouts an envelope may get before it is marked dead. Those of an "
    "outage do not count.",
)
OUTBOX_KEY_LIFETIME = Setting(
    "outbox.key_lifetime",
    "14d",
    positive_seconds,
    "How long the upstream remembers an idempotency key. After that, a write whose outcome is "
    "unknown becomes a conflict instead of being sent again.",
)
OUTBOX_EXPIRE_AFTER = Setting(
    "outbox.expire_after",
    "off",
    validate.or_off(positive_seconds),
    'An age, such as "7d". An envelope that is still unsent at that age is marked dead.',
)
OUTBOX_REPORT_RECOVERY = Setting(
    "outbox.report_recovery",
    True,
    validate.boolean,
    "Whether the relay posts one event with its counts to the upstream after an outage.",
)

ALL: tuple[Setting[Any], ...] = tuple(
    each for each in list(globals().values()) if isinstance(each, Setting)
)
PASSED_TO_MCP = (
    *("AGENTBUS_DIR", "AGENTBUS_AGENT", "AGENTBUS_TASK", "AGENTBUS_TOKEN", "AGENTBUS_HOST"),
    *("AGENTBUS_SESSION", "AGENTBUS_TURN", "AGENTBUS_UPSTREAM_TOKEN", *URI_VARIABLES),
    *(name for each in (UPSTREAM, DB_SCHEMA) for name in each.variables),
)
"""A client must pass these variables on to `agentbus mcp`."""
