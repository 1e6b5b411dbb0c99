"""A merge check that records its runs, and fails on any file whose name starts with `bad`."""

import shlex

RULE = '! ls | grep "^bad" | sed "s/$/ is broken/" | grep .'


def use_check(repo, rule=RULE):
    runs = shlex.quote(str(repo.root.parent / "runs"))
    script = repo.root.parent / "check.sh"
    script.write_text(f'outside={repo.root.parent}\necho "$AGENTBUS_TASKS" >> {runs}\n{rule}\n')
    repo.configure(f"merge.check = 'sh {script}'")


def runs(repo):
    path = repo.root.parent / "runs"
    return path.read_text().splitlines() if path.exists() else []


def states(repo):
    return {row.task.name: row.task.state for row in repo.open().status()}


def merge_all(repo, **options):
    return {task.name: error and error.code for task, error in repo.open().merge_all(**options)}


def approve(repo, *names):
    for name in names:
        repo.approved(name)


# The check waits here until the test has made the file `go`.
GATE = 'until test -e "$outside/go"; do sleep 0.02; done'


def open_gate(repo):
    (repo.root.parent / "go").touch()
