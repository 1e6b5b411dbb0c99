"""A user's machine in a scratch folder: a home, a repository, and three clients that are logged in
to a scripted model with a made-up key."""

import json
import os
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from tests.real_clients.model import Model
from tests.support import Result, eventually

CLIENTS = ("claude", "codex", "gemini")
KEY = "made-up-key-0123456789-0123456789"
PATIENCE = 240

CODEX_CONFIG = """\
model = "gpt-5"
model_provider = "scripted"
check_for_update_on_startup = false
analytics.enabled = false
features.daemon_updates = false
# The scratch folder is in /tmp, to all of which the sandbox could otherwise write.
sandbox_workspace_write.exclude_slash_tmp = true

[model_providers.scripted]
name = "scripted"
base_url = "{url}/v1"
env_key = "SCRIPTED_KEY"
wire_api = "responses"
request_max_retries = 0
stream_max_retries = 0
"""
GEMINI_SETTINGS = {
    "security": {"auth": {"selectedType": "gemini-api-key"}},
    "general": {"enableAutoUpdate": False, "enableAutoUpdateNotification": False},
    "privacy": {"usageStatisticsEnabled": False},
    "telemetry": {"enabled": False},
}


def require_isolation():
    if [name for name, stats in psutil.net_if_stats().items() if stats.isup] != ["lo"]:
        raise SystemExit("A client may only run on loopback alone. Use `make test-clients`.")


class Machine(ExitStack):
    def __init__(self):
        super().__init__()
        require_isolation()
        # A short path, since Codex and tmux put sockets in it.
        self.root = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="bus"))).resolve()
        self.home, self.repo = self.root / "home", self.root / "repo"
        self.state = self.repo / ".worker-state"
        self.model = Model()
        self.callback(self.model.close)
        self.callback(self._stop_processes)
        self.env = {
            "PATH": os.environ["PATH"],
            "LANG": "C.UTF-8",
            "TERM": "xterm-256color",
            "HOME": str(self.home),
            "TMPDIR": str(self.root / "tmp"),
            "ANTHROPIC_BASE_URL": self.model.url,
            "ANTHROPIC_API_KEY": KEY,
            "CLAUDE_CONFIG_DIR": str(self.home / ".claude"),
            "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
            "CLAUDE_CODE_MAX_RETRIES": "1",
            "DISABLE_AUTOUPDATER": "1",
            "CODEX_HOME": str(self.home / ".codex"),
            "SCRIPTED_KEY": KEY,
            "GEMINI_API_KEY": KEY,
            "GOOGLE_GEMINI_BASE_URL": self.model.url,
            "GEMINI_MODEL": "gemini-2.5-flash",
        }
        for folder in (self.repo, self.root / "tmp"):
            folder.mkdir()
        self.write(".gitconfig", "[user]\nname = test\nemail = test@example.invalid\n")
        self.write(".codex/config.toml", CODEX_CONFIG.format(url=self.model.url))
        self.write(".gemini/settings.json", json.dumps(GEMINI_SETTINGS))
        self.sh("git init -qb main && echo Start > README && agentbus init")
        self.commit()

    def write(self, name, text, mode="w"):
        """Write a file in the home folder."""
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open(mode) as file:
            file.write(text)

    def commit(self):
        self.sh("git add --all && git commit -qm Change")

    def trust(self, client):
        """Store what the client stores when its user agrees to trust the repository."""
        if client == "claude":
            known = {
                "hasCompletedOnboarding": True,
                "customApiKeyResponses": {"approved": [KEY[-20:]]},
                "projects": {str(self.repo): {"hasTrustDialogAccepted": True}},
            }
            self.write(".claude/.claude.json", json.dumps(known))
        elif client == "codex":
            table = f'[projects."{self.repo}"]\ntrust_level = "trusted"\n'
            self.write(".codex/config.toml", table, "a")
        else:
            self.write(".gemini/trustedFolders.json", json.dumps({str(self.repo): "TRUST_FOLDER"}))

    def start(self, command, **options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        defaults = {"cwd": self.repo, "env": self.env, "text": True, **pipes}
        argv = ["sh", "-ec", command] if isinstance(command, str) else command
        process = self.enter_context(subprocess.Popen(argv, **defaults | options))
        self.callback(process.kill)
        return process

    def sh(self, command, code=0, stdin="", **options):
        """Run a command to its end. Its exit code must be `code`, unless that is None."""
        process = self.start(command, **options)
        out, err = process.communicate(stdin, timeout=PATIENCE)
        assert code in (None, process.returncode), (process.returncode, out, err)
        return Result(process.returncode, out, err)

    def task(self, name):
        return self.sh(f"agentbus show {name} --json").one

    def add(self, name, *steps, options="--no-review"):
        """Queue a task for which the model takes these steps."""
        self.sh(f"agentbus add {name} -d {self.model.script(name, *steps)} {options}")

    def _stop_processes(self):
        """Those with our home folder are ours, also the daemon that Codex leaves running."""
        ours = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("HOME") == str(self.home):
                    process.kill()
                    ours.append(process)
        psutil.wait_procs(ours, timeout=1)


class Window:
    """An interactive client in a terminal."""

    def __init__(self, machine, name, command):
        self._machine, self._name = machine, name
        self._tmux("new-session", "-d", "-s", name, "-x", "160", "-y", "60", command)

    @property
    def screen(self):
        return self._tmux("capture-pane", "-p", "-t", self._name)

    def wait_for(self, text):
        try:
            eventually(lambda: text in self.screen)
        except AssertionError:
            raise AssertionError(f"{text!r} never came on this screen:\n{self.screen}") from None

    def press(self, *keys):
        self._tmux("send-keys", "-t", self._name, *keys)

    def answer(self, question, *keys):
        """A dialog ignores the keys that come just as it opens, so they may need repeating."""
        self.wait_for(question)
        time.sleep(1)
        for _ in range(6):
            self.press(*keys)
            with suppress(AssertionError):
                return eventually(lambda: question not in self.screen, 10)
        raise AssertionError(f"this dialog takes no answer:\n{self.screen}")

    def say(self, text):
        self.press("-l", text)
        self.wait_for(text)
        time.sleep(1)  # The clients take an Enter that comes at once for part of a paste.
        self.press("Enter")

    def _tmux(self, *words):
        return self._machine.sh(["tmux", "-S", str(self._machine.root / "tmux"), *words]).out
