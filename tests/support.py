"""A scratch bus, and the ways to reach it: the library, real processes, git and plain SQL."""

import json
import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple

import psycopg

from agentbus import Bus, BusyError, Clock, settings
from tests.fork_server import Forked

PROJECT = Path(__file__).parent.parent
AGENTBUS = [sys.executable, "-m", "agentbus"]
PATIENCE = 60  # only a broken test waits this long


class FakeClock(Clock):
    def __init__(self):
        self.ms = super().now_ms()
        self.awake = super().awake_ms()
        self.slept = []

    def now_ms(self):
        return self.ms

    def awake_ms(self):
        return self.awake

    def advance(self, seconds):
        self.jump(seconds)
        self.awake += round(seconds * 1000)

    def jump(self, seconds):
        """As when the machine has slept, or its clock is set."""
        self.ms += round(seconds * 1000)

    def sleep(self, seconds):
        self.slept.append(seconds)
        self.advance(seconds)


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def lines(self):
        return [json.loads(line) for line in self.out.split("\n") if line]

    @property
    def one(self):
        (line,) = self.lines
        return line

    @property
    def error(self):
        return json.loads(self.err.rstrip("\n").split("\n")[-1])["error"]


def eventually(probe, patience=PATIENCE):
    """Wait for another thread or process to make something true."""
    began = time.monotonic()
    while not (found := probe()):
        waited = time.monotonic() - began
        assert waited < patience, "it never happened"
        time.sleep(min(0.01 + waited / 10, 0.05))
    return found


def finish(process, stdin=None):
    out, err = process.communicate(stdin, timeout=PATIENCE)
    return Result(process.returncode, out.decode(errors="replace"), err.decode(errors="replace"))


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
    return state.strip()[:1] not in (b"", b"Z")


def git(cwd, *args):
    done = subprocess.run(["git", *args], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def isolate_environment():
    """For a run outside pytest: none of their bus, and none of their git settings."""
    settings.forget_environment()
    os.environ |= {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    for role in ("AUTHOR", "COMMITTER"):
        os.environ |= {f"GIT_{role}_NAME": "test", f"GIT_{role}_EMAIL": "test@example.invalid"}


def commit(cwd, name, content, subject="Work"):
    path = Path(cwd, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content)
    git(cwd, "add", name)
    git(cwd, "commit", "-q", "-m", subject)
    return git(cwd, "rev-parse", "HEAD")


class Site(ExitStack):
    """A folder for a bus. Whatever is opened or started through it ends with the test."""

    fork_server = None  # A fixture sets it. Without it, every process is cold.

    def __init__(self, root, clock):
        super().__init__()
        root.mkdir(parents=True, exist_ok=True)
        self.root = root
        self.folder = root / ".worker-state"
        self.export = self.folder / "bus.jsonl"
        self.clock = clock
        self.warnings = []

    def init(self):
        Bus.init(self.folder).close()
        return self

    def init_repository(self):
        git(self.root, "init", "-q", "-b", "main")
        commit(self.root, "shared.txt", "one\ntwo\nthree\n", "Start")
        self.init()
        git(self.root, "add", "--all")
        git(self.root, "commit", "-q", "-m", "Add the bus")
        return self

    def open(self, agent=None, *, inside=None):
        """A Bus on the fake clock; with `inside`, as a process standing there would have it."""
        before = os.getcwd()
        os.chdir(inside or self.root)
        try:
            bus = Bus.open(self.folder, agent, clock=self.clock, on_warning=self.warnings.append)
        finally:
            os.chdir(before)
        return self.enter_context(bus)

    def configure(self, text):
        with open(self.folder / "config.toml", "a") as config:
            config.write(text + "\n")

    def launch(self, argv, *, cwd=None, env=None, **options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = subprocess.Popen(
            list(map(str, argv)),
            cwd=cwd or self.root,
            env=os.environ | (env or {}),
            **pipes | options,
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def start(self, *args, **options):
        return self.launch([*AGENTBUS, *args], **options)

    def python(self, source, *args, **options):
        return self.launch([sys.executable, "-c", source, *args], **options)

    def fork(self, *arguments, cwd=None, env=None, cold=False, **options):
        """Start Python with these arguments, sparing it the imports where that is possible.

        The process is cold if the caller asks for that, passes options for Popen, or sets a
        variable that may affect start-up. See tests/fork_server.py for the difference.
        """
        server, env = self.fork_server, os.environ | (env or {})
        if cold or options or server is None or not server.suits(env):
            options = {"bufsize": 0, **options}
            return self.launch([sys.executable, *arguments], cwd=cwd, env=env, **options)
        process = Forked(server, list(map(str, arguments)), cwd or self.root, env)
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def run(self, *args, stdin=b"", code=0, **options):
        """Run a command to its end, and require its exit code. The options are those of `fork`."""
        result = finish(self.fork("-m", "agentbus", *args, **options), stdin)
        assert result.code == code, result
        assert "Traceback" not in result.err
        return result

    def json(self, *args, **options):
        return self.run("--json", *args, **options)

    def freeze(self, process):
        """Stop it, at a moment when it is not writing."""
        store = self.open().session.store
        while True:
            with store.transaction(timeout=PATIENCE):
                process.send_signal(signal.SIGSTOP)
                os.waitpid(process.pid, os.WUNTRACED)
            # If it was next in line, PostgreSQL has now given it the lock, stopped as it is.
            with suppress(BusyError), store.transaction(timeout=0.5):
                return
            process.send_signal(signal.SIGCONT)

    def together(self, commands):
        """Load the program in every process first, so that the commands really race."""
        gate = (
            "import sys, agentbus.cli.main as cli; print(flush=True); sys.stdin.read(); cli.run()"
        )
        processes = [self.fork("-c", gate, *command) for command in commands]
        for process in processes:
            process.stdout.read(1)
        for process in processes:
            process.stdin.close()
            process.stdin = None
        return [finish(process) for process in processes]

    def sql(self, statement, *params):
        """As a program that knows nothing of agentbus."""
        if uri := os.environ.get("AGENTBUS_DB_URI"):
            options = f"-c search_path={os.environ['AGENTBUS_DB_SCHEMA']}"
            with psycopg.connect(uri, options=options) as db:
                cursor = db.execute(statement.replace("?", "%s"), params or None)
                return cursor.fetchall() if cursor.description else []
        with closing(sqlite3.connect(self.folder / "bus.db", timeout=PATIENCE)) as db, db:
            return db.execute(statement, params).fetchall()

    def insert(self, id, payload=None, ref=None, to=None):
        self.sql(
            "INSERT INTO messages (id, ts_ms, from_agent, to_agent, type, payload, payload_ref) "
            "VALUES (?, 1, 'plain', ?, 'note', ?, ?)",
            *(id, to, payload, ref),
        )

    def exported(self):
        data = self.export.read_bytes()
        assert not data or data.endswith(b"\n")
        return [json.loads(line) for line in data.decode().splitlines()]

    def assert_export_equals_table(self):
        table = self.sql("SELECT seq, id FROM messages ORDER BY seq")
        assert [(line["seq"], line["id"]) for line in self.exported()] == table

    def holds(self, text):
        """Whether any file has it. Another process looks, since ours may have bus.db open."""
        return subprocess.run(["grep", "-rqF", "-D", "skip", text, self.folder]).returncode == 0

    def git(self, *args):
        return git(self.root, *args)

    def submitted(self, name, file=None, content=None, **options):
        """A task with one commit, in review."""
        task = self.open().spawn(name, **options)
        commit(task.worktree, file or f"{name}.txt", content or f"{name}\n")
        return self.open(task.worker).done(name)

    def approved(self, name, file=None, content=None, **options):
        self.submitted(name, file, content, **options)
        return self.open().approve(name)
