"""Read the settings that belong to a task's target, such as the merge check.

config.toml is a committed file, so the copy in the state folder changes with the branch that the
main checkout has. The version on the target is the one that counts.
"""

from __future__ import annotations

import io
import os

from agentbus import settings
from agentbus.bus.session import Session
from agentbus.errors import InputError, suggestion
from agentbus.settings import (
    MERGE_CHECK,
    MERGE_OPEN_REQUEST,
    MERGE_RETRIES,
    MERGE_STRATEGY,
    SPAWN_SETUP,
    Setting,
    T,
)
from agentbus.system.files import decode_text
from agentbus.system.git import Git
from agentbus.tasks import supervisor_rows
from agentbus.tasks.task import BranchTask
from agentbus.workspace import FOLDER_NAME, checkout_of

Values = dict[str, object]

_USUAL_PATH = f"{FOLDER_NAME}/config.toml"
# These decide whether a task gets merged, so its worker must not change them unseen.
_GUARDED = (MERGE_CHECK, SPAWN_SETUP, MERGE_RETRIES, MERGE_STRATEGY, MERGE_OPEN_REQUEST)
# These name commands that a later night runs outside any sandbox, such as its reviewer.
_RUN_UNATTENDED = (settings.NOTIFY.key, "clients")


class TargetSettings:
    """These are the settings of the target at one commit.

    An uncommitted edit of the state folder's config.toml outranks the committed value. The
    environment outranks both, except that a worker's environment never replaces the check.
    """

    def __init__(self, session: Session, git: Git, task: BranchTask, commit: str) -> None:
        self._session, self._task = session, task
        workspace = session.workspace
        checkout = checkout_of(workspace.folder)
        self._git = Git(checkout) if checkout else git
        own_path = os.path.relpath(workspace.config, checkout) if checkout else _USUAL_PATH
        self.paths = list(dict.fromkeys([own_path, _USUAL_PATH]))
        """The repository may have config.toml at these paths. The first that exists counts."""
        here, *on_target = _files(self._git, [f"HEAD:{own_path}", *self._names(commit)])
        self._target_file = next((each for each in on_target if each is not None), None)
        self._committed = self._parse(self._target_file, task.target)
        self._local = session.settings.values()
        self._checked_out = self._parse(here, "HEAD") if checkout else {}
        if checkout and checkout == task.worktree and self._target_file is not None:
            self._local = self._checked_out = {}  # The worker has named its own copy of the folder.

    def get(self, setting: Setting[T]) -> T:
        """Return a setting's value. Raise InputError if it is invalid."""
        source, value = self._find(setting)
        return settings.checked(setting, value, source)

    def source(self, setting: Setting[T]) -> str:
        """Return the variable or the place in a file that a setting's value comes from."""
        return self._find(setting)[0]

    def check(self) -> str:
        """Return the merge check, or "" if there is none. Warn if a file has one all the same."""
        if command := self.get(MERGE_CHECK):
            return command
        key, target = MERGE_CHECK.key, self._task.target
        refuse_mistyped_check(self._committed, f"config.toml on {target}")
        if self._committed.get(key):
            config = self._session.workspace.config
            self._session.warn(f"an uncommitted edit of {config} turns off the check of {target}.")
        elif self._local.get(key):
            self._session.warn(f"{key} is committed on another branch, but not on {target}.")
        return ""

    def changed_by(self, commit: str) -> list[str]:
        """Return the keys of the guarded settings to which `commit` gives another value."""
        theirs = next((each for each in _files(self._git, self._names(commit)) if each), None)
        keys = [*(setting.key for setting in _GUARDED), *_RUN_UNATTENDED]
        try:
            values = self._parse(theirs, self._task.branch)
        except InputError:
            return keys[:2]
        known = (self._committed, *([self._local] if self._target_file is None else []))
        return [key for key in keys if all(values.get(key) != each.get(key) for each in known)]

    def _find(self, setting: Setting[T]) -> tuple[str, object]:
        variable = next(filter(os.environ.get, setting.variables), None)
        if variable and self._trusts_environment(setting):
            return variable, os.environ[variable]
        key = setting.key
        if self._target_file is None or self._is_edited(key):
            return f"{key} in {self._session.workspace.config}", self._local.get(
                key, setting.default
            )
        where = f"{key} in {self.paths[0]} on {self._task.target}"
        return where, self._committed.get(key, setting.default)

    def _is_edited(self, key: str) -> bool:
        """Return whether the state folder's file has an uncommitted edit of the key."""
        if self._local.get(key) == self._checked_out.get(key):
            return False
        # A file that is missing, or that `init` has written anew, is nobody's edit.
        if settings.is_template(self._session.settings.revision()):
            return False
        if key in self._local:
            return True
        compared = ("--literal-pathspecs", "diff", "--quiet", "HEAD", "--", self.paths[0])
        return self._git.attempt(*compared).status == 1  # A bare repository gives an error.

    def _trusts_environment(self, setting: Setting[T]) -> bool:
        if setting not in _GUARDED:
            return True
        session = self._session
        key = (setting if setting in (MERGE_STRATEGY, MERGE_OPEN_REQUEST) else MERGE_CHECK).key
        local = self._target_file is None or self._is_edited(key)
        if not (self._local if local else self._committed).get(key):
            return True
        ours = "agent_id = ? AND pid = ?", (session.agent, os.getpid())
        if session.caller.supervises or supervisor_rows.select(session.store, *ours):
            return setting is not MERGE_CHECK  # A person has started it, and not its command.
        caller = session.caller
        return not (caller.supervised or caller.task or session.agent == self._task.worker)

    def _names(self, commit: str) -> list[str]:
        return [f"{commit}:{path}" for path in self.paths]

    def _parse(self, data: bytes | None, branch: str) -> Values:
        source = f"config.toml on {branch}"
        try:
            return settings.parse(decode_text(data or b"", source), source)
        except InputError:
            # A mistake that an uncommitted edit has corrected must not stop a merge.
            if branch == "HEAD" or (branch == self._task.target and self._is_checked_out(data)):
                return {}
            raise

    def _is_checked_out(self, data: bytes | None) -> bool:
        exists = os.path.exists(self._session.workspace.config)
        return exists and [data] == _files(self._git, [f"HEAD:{self.paths[0]}"])


def refuse_mistyped_check(values: Values, source: str) -> None:
    """Refuse a key that was probably meant to set the check, so that no work merges unchecked."""
    for key in sorted(settings.unknown_keys(values)):
        if key.startswith("merge.") or key.endswith("check"):
            others = [each.key for each in settings.ALL if each.key.startswith("merge.")]
            if (closest := suggestion(key, others)) and MERGE_CHECK.key not in closest:
                problem = f"{key} in {source} is not a setting"
                raise InputError(problem, f"{closest}Correct or remove it.", code="bad_setting")
            raise InputError(
                f"{key} in {source} is not a setting, so no check would run",
                f"Call it {MERGE_CHECK.key}, or remove it.",
                code="bad_setting",
            )


def _files(git: Git, names: list[str]) -> list[bytes | None]:
    """Return the content of each COMMIT:PATH, or None if there is no such file."""
    asked = b"".join(os.fsencode(name).replace(b"\n", b"?") + b"\n" for name in names)
    output = io.BytesIO(git.checked("cat-file", "--batch", "--follow-symlinks", stdin=asked).data)
    found: list[bytes | None] = []
    for _ in names:
        *_, kind, size = output.readline().split()
        content = output.read(int(size) + 1)[:-1] if size.isdigit() else None
        found.append(content if kind == b"blob" else None)
    return found
