"""Put a commit message through the repository's hooks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from agentbus.errors import GitError
from agentbus.settings import COMMIT_MESSAGE
from agentbus.system.git import Git
from agentbus.tasks.git.target_settings import TargetSettings


def accepted(
    git: Git, settings: TargetSettings, choices: Sequence[str], env: Mapping[str, str]
) -> tuple[str, bytes]:
    """Return the first of the messages that the hooks accept, and the text that they make of it.

    Some hooks want a ticket's name first, or let only git's own wording of a merge pass. So there
    is a second choice, unless the user has set `commit.message`.
    """
    file = Path(git.own_folder, "COMMIT_EDITMSG")
    source = "merge" if git.has("MERGE_HEAD") else "message"
    is_default = settings.get(COMMIT_MESSAGE) == COMMIT_MESSAGE.default
    refusals = []
    for message in choices if is_default else choices[:1]:
        file.write_bytes(f"{message}\n".encode())
        result = git.run_hook("prepare-commit-msg", str(file), source, env=env)
        if result.ok and (result := git.run_hook("commit-msg", str(file), env=env)).ok:
            return message, file.read_bytes()
        refusals.append(result.error_text)
    raise GitError(
        f"a hook refuses the message {choices[0].splitlines()[0]!r}, which the setting "
        f"{COMMIT_MESSAGE.key} can change: {refusals[0]}",
        "Change that setting, or give the hook its tools in spawn.setup. Then try again.",
    )
