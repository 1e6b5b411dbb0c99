"""Start the command of one attempt, with its arguments, its variables and its input."""

from __future__ import annotations

import os
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from agentbus.bus.session import Session
from agentbus.clients import answers
from agentbus.errors import InputError
from agentbus.record import Record
from agentbus.system.arguments import filled
from agentbus.system.git import environment
from agentbus.system.process_tree import ProcessTree
from agentbus.tasks.git import command_environment, ports
from agentbus.tasks.task import Task
from agentbus.workers import command
from agentbus.workers.job import Job, client_environment
from agentbus.workers.output import Output
from agentbus.workspace import current_folder


class Instructions(Record):
    """The instructions are what the command is told about its task."""

    turn: str
    description: str
    prompt: str
    """For a named client, this is the description with our instructions around it."""
    variables: Mapping[str, str]
    """These are the variables that differ between a worker and a reviewer."""
    diff: bytes | None = None
    """Only a reviewer gets this."""


@contextmanager
def started(
    session: Session,
    job: Job,
    task: Task,
    instructions: Instructions,
    output: Output,
    conversation: str | None,
) -> Iterator[ProcessTree]:
    """Start the command, and yield its processes. Leaving the block stops any that still run."""
    with ExitStack() as stack:
        folder = session.workspace.attempts_of(task.name)
        os.makedirs(folder, exist_ok=True)
        scratch = stack.enter_context(tempfile.TemporaryDirectory(dir=folder))
        values = {
            "task": task.name,
            "description": instructions.description,
            "description_file": _written(scratch, "description.txt", instructions.description),
        }
        variables = _variables(session, task, instructions, values["description_file"])
        if instructions.diff is not None:
            values["diff_file"] = _written(scratch, "diff.patch", instructions.diff)
            variables["AGENTBUS_DIFF_FILE"] = values["diff_file"]
        words, env = list(job.command), environment()
        stdin: IO[bytes] | int = subprocess.DEVNULL
        if (client := job.client) and client.from_table:
            prompt = client.adapter.escape_prompt(instructions.prompt)
            values |= {
                "prompt": prompt,
                "prompt_file": _written(scratch, "prompt.txt", prompt),
                "state": session.workspace.folder,
                "worktree": task.worktree or current_folder() or ".",
                "model": client.model,
                "conversation": conversation or "",
            }
            grants = client.adapter.permission_args(
                client.allowed_tools, scratch, values["worktree"]
            )
            if job.reviews:
                grants += client.adapter.answer_args(answers.SCHEMA, scratch)
            words += [*grants, *client.options, *(client.resume_args if conversation else ())]
            env = client_environment()
            if not command.takes_text(words):
                stdin = stack.enter_context(open(values["prompt_file"], "rb"))
        argv = filled(words, values)
        argv[0] = command.program(argv[0], task.worktree) or argv[0]
        env |= variables | stack.enter_context(ports.held(session, task.worktree))
        if task.worktree:
            env = command_environment.for_worktree(env, task.worktree)
        try:
            tree = ProcessTree(argv, cwd=task.worktree, env=env, stdin=stdin, **output.streams)
        except OSError as error:
            raise command.not_started(argv[0], error) from None
        except UnicodeEncodeError:
            raise InputError(
                f"{argv[0]} could not be started: this locale cannot hold its text; use a UTF-8 one"
            ) from None
        with tree:
            yield tree
            tree.stop()  # What it left running would go on editing.


def _written(folder: str, name: str, text: str | bytes) -> str:
    path = Path(folder, name)
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return str(path)


def _variables(
    session: Session, task: Task, instructions: Instructions, path: str
) -> dict[str, str]:
    inline = instructions.description.encode()[: command.MAX_INLINE_BYTES].decode(errors="ignore")
    return {
        "AGENTBUS_DIR": session.workspace.folder,
        "AGENTBUS_AGENT": session.agent,
        "AGENTBUS_TASK": task.name,
        "AGENTBUS_TURN": instructions.turn,
        "AGENTBUS_DESCRIPTION": inline,
        "AGENTBUS_DESCRIPTION_FILE": path,
        **instructions.variables,
        **({"PWD": task.worktree} if task.worktree else {}),
    }
