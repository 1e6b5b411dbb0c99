"""Run the README's first commands as they are written, and check the report against git."""

import re
from datetime import datetime

import pytest

from tests.real_clients.model import TOKENS_IN, TOKENS_OUT, Shell, Verdict
from tests.support import PROJECT

PARTS = [f"part{n}" for n in range(1, 11)]
PLAN = "\n".join(
    [
        "# Shop\n\nEvery file is plain text.\n\n- [x] Start\n- [ ] Base",
        *(f"- [ ] [P] {each}" for each in PARTS),
        "- [ ] Index\n",
    ]
)


def time_of(message):
    return datetime.fromisoformat(message["ts"]).timestamp()


def test_a_plan_of_twelve_tasks_reaches_main_and_the_report_is_true(machine):
    (machine.repo / "plan.md").write_text(PLAN)
    machine.sh("echo \"merge.check = 'test -s base'\" >> .worker-state/config.toml")
    machine.commit()
    start, script = machine.sh("git rev-parse HEAD").out.strip(), machine.model.script
    script("shop-base", Shell("echo base > base && echo Rewritten > README"))
    for count, part in enumerate(PARTS, 1):
        script(f"shop-{part}", Shell(f"(cat base; seq {count}) > {part}"))
    script("shop-index", Shell("ls part* > index"))
    for name in ("base", *PARTS, "index"):
        script(f"review of shop-{name}", Shell("git show --stat HEAD"), Verdict("approve"))
    script("shop-part3", Shell("echo draft > part3"), "Finished.", Shell("echo mended > part3"))
    script("review of shop-part3", Verdict("request-changes", "No drafts."), Verdict("approve"))

    commands = re.search(r"```sh\n(.*?)```", (PROJECT / "README.md").read_text(), re.S)[1]
    result = machine.sh(commands)
    assert result.err == "" and "Nothing needs you." in result.out

    assert len(machine.sh("git show main:index").out.split()) == 10
    assert machine.sh("git show main:part3").out == "mended\n"
    assert "No drafts." in machine.model.asked("shop-part3")[-1].text
    assert "No drafts." in machine.model.asked("review of shop-part3")[-1].text
    assert "Every file is plain text." in machine.model.asked("shop-index")[0].text
    assert machine.sh("git worktree list; git branch").out.count("\n") == 2

    report = machine.sh("agentbus report --json").one
    merges = machine.sh(f"git rev-list --first-parent --reverse {start}..main").out.split()
    assert len(merges) == 12
    assert sorted(each["merge_commit"] for each in report["merged"]) == sorted(merges)
    assert (report["needs"], report["lost"], report["open"]) == ([], [], {})
    for each in report["merged"]:
        name, commit = each["task"], each["merge_commit"]
        rows = machine.sh(f"git diff --numstat {commit}^ {commit}").out.splitlines()
        sums = [sum(int(row.split()[column]) for row in rows) for column in (0, 1)]
        assert [each["files"], each["insertions"], each["deletions"]] == [len(rows), *sums]
        assert re.search(rf"{name} +{len(rows)} files?, \+{sums[0]} -{sums[1]} ", result.out)
        assert each["reviews"] == 1 + (name == "shop-part3")
        requests = len(machine.model.asked(name) + machine.model.asked(f"review of {name}"))
        assert each["usage"]["tokens"] == requests * (TOKENS_IN + TOKENS_OUT)
        moves = machine.sh(f"agentbus log --correlation {name} --type state_change --json").lines
        began = next(move for move in moves if move["payload"]["to"] == "WORKING")
        assert each["seconds"] == pytest.approx(time_of(moves[-1]) - time_of(began), abs=1)
    whole = machine.sh(f"git diff --shortstat {start} main").out
    assert f" {report['insertions']} insertions(+), {report['deletions']} deletion" in whole
    assert report["usage"]["tokens"] == len(machine.model.requests) * (TOKENS_IN + TOKENS_OUT)
    # The last total that Claude Code prints for a conversation is its own count of the cost.
    raw = (machine.sh(f"agentbus logs {each['task']} --raw").out for each in report["merged"])
    costs = [float(re.findall(r'"total_cost_usd":([\d.e-]+)', each)[-1]) for each in raw]
    assert report["usage"]["cost_usd"] == pytest.approx(sum(costs))
