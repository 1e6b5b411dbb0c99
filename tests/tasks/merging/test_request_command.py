import pytest

from agentbus import InputError
from agentbus.tasks.merging import request_command
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task, with_branch


def argv(command, description="Title"):
    task = Task(
        name="t",
        state=TaskState.APPROVED,
        description=description,
        owner="o",
        worker="w",
        needs_review=True,
        last_command="approve",
        created_at_ms=0,
        updated_at_ms=0,
    )
    texts = request_command.values(with_branch(task, "feat/t", "main"), "/body")
    return request_command.filled(request_command.parse(command, "the setting"), texts)


@pytest.mark.parametrize(
    ("command", "problem"),
    [
        (" ", "needs a command"),
        ("gh 'pr", "no closing quotation"),
        ("gh pr create && gh pr merge", "`&&`"),
        ("gh pr create>log", "`>`"),
        ("gh pr create -b $(cat x)", r"`\$\(cat`"),
        ('gh pr create -t "$AGENTBUS_TITLE"', "no shell runs"),
        ("GH_REPO=o/r gh pr create", "`GH_REPO=`"),
        ("{title}", "would be run as code"),
        ("env bash -ec 'open {body}'", "would be run as code"),
        ("python3 -I -c 'print(\"{title}\")'", "would be run as code"),
    ],
)
def test_a_command_that_cannot_work_is_refused_with_a_remedy(command, problem):
    with pytest.raises(InputError, match=problem) as raised:
        argv(command)
    assert raised.value.hint


def test_quoted_operators_and_scripts_that_read_variables_are_accepted():
    assert argv("open -l 'a|b' \\\n {task}") == ["open", "-l", "a|b", "t"]
    assert argv('sh -c "open $AGENTBUS_TITLE | tee" {task}')[2] == "open $AGENTBUS_TITLE | tee"
    assert argv("python open.py -c {title}")[-1] == "Title"


def test_a_command_without_placeholders_gets_the_flags_that_it_lacks():
    assert argv("gh pr create", "")[3:] == [
        *("--title", "t", "--body", "Agentbus-Task: t", "--head", "feat/t", "--base", "main")
    ]
    assert argv("gh pr create -B next --title=T --body-file f")[8:] == ["--head", "feat/t"]
    assert argv("open {body_file} {other}") == ["open", "/body", "{other}"]


def test_text_is_never_an_option_or_a_placeholder():
    filled = argv("open {title} --title {title} --title={title}", "--web {task}")
    assert filled == ["open", " --web {task}", "--title", "--web {task}", "--title=--web {task}"]


def test_a_huge_description_is_cut_and_keeps_its_trailer():
    _, title, body = argv("open {title} {body}", "\n\x1b\0" + "é" * 200_000)
    assert title == "é" * 123 + "..."
    assert len(body.encode()) < 65_000 and "\0" not in body
    assert body.endswith("é...\n\nAgentbus-Task: t")
