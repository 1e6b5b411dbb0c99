"""Check that docs/tutorial.md shows what really happens."""

import os
import re
import shlex

import pytest

from scripts import tutorial
from tests.clients.replaying import Replayed

PAGE = tutorial.PAGE.read_text()


def test_every_command_prints_what_the_page_shows(tmp_path):
    shown = tutorial.steps_of(PAGE)
    real = tutorial.run(shown, tmp_path)
    assert tutorial.transcript(real) == tutorial.transcript(shown), "run `make docs`"


def test_no_block_of_commands_is_left_out():
    *run_in_the_shell, last = re.findall(r"(?ms)^ *```(\w*)\n.*?^ *```$", PAGE)
    assert (set(run_in_the_shell), last) == ({"console", "sh"}, "diff")


@pytest.mark.engine("sqlite")
def test_the_last_change_gives_the_work_to_a_client(repo, tmp_path):
    before, after = re.search(r"```diff\n-(.*)\n\+(.*)\n```", PAGE).groups()
    assert before in [step.command for step in tutorial.steps_of(PAGE)]
    claude = Replayed(tmp_path / "claude")
    claude.will("touch greeting; play passed")
    repo.open().add("greet", "Greet somebody", review=False)
    program, *arguments = shlex.split(after)
    assert program == "agentbus"
    repo.run(*arguments, env={"PATH": f"{claude.folder}{os.pathsep}{os.environ['PATH']}"})
    assert "Greet somebody" in claude.prompt(1)
    assert (repo.root / "greeting").exists()


def test_a_command_that_fails_is_named(tmp_path):
    steps = tutorial.steps_of("```console\n$ true\n$ sh -c 'exit 3'\n$ true\n```\n")
    with pytest.raises(RuntimeError, match="`sh -c 'exit 3'` exited 3"):
        tutorial.run(steps, tmp_path)
