"""Give a run a real merge check, and read back what was checked and where the target went."""

import json
import shlex
from itertools import pairwise
from typing import NamedTuple

from agentbus import Bus
from tests.support import commit

TARGET = "trunk"
STRATEGIES = ("merge", "squash", "rebase")
BROKEN = "broken"
# A bad task hands in a file that fails the check, until the check has once seen that file.
WORK = [
    *("sh", "-c"),
    f"""case $AGENTBUS_TASK in
    bad-*) test -e "$AGENTBUS_DIR/../../checks/$AGENTBUS_TASK" || word={BROKEN}
    esac
    echo "$AGENTBUS_ATTEMPT $word" > "$AGENTBUS_TASK"
    """,
]
# The check judges the files that it finds, and takes nobody's word for their tree. It lifts the
# limit that imitates a full disk, so that only a bad task makes it fail.
_CHECK = f"""
ulimit -f unlimited
notes=$(dirname "$0")
export GIT_INDEX_FILE="$notes/index.$$"
git add --all && tree=$(git write-tree) || exit 2
result=passed
for file in $(git grep --cached --name-only {BROKEN} -- 'bad-*'); do
    result=failed
    : > "$notes/$file"
    echo "$file is {BROKEN}"
done
rm "$GIT_INDEX_FILE"
echo "$result $tree $AGENTBUS_TASKS" >> "$notes/journal"
test $result = passed
"""


class Check(NamedTuple):
    """This is one run of the check, as the check itself has recorded it."""

    passed: bool
    tree: str
    tasks: frozenset


class Tip(NamedTuple):
    commit: str
    tree: str


def new_name(chance, *, bad):
    return f"{'bad' if bad else 'good'}-{chance.getrandbits(40):010x}"


def write_check(site):
    """Put the check and its journal in a folder beside the site, and return its command."""
    notes = _notes(site)
    notes.mkdir()
    (notes / "journal").touch()
    (notes / "check.sh").write_text(_CHECK)
    return shlex.join(["sh", str(notes / "check.sh")])


def prepare(site, strategy):
    """Commit the check, which every process then shares, and create the target."""
    site.configure(f"merge.check = {json.dumps(write_check(site))}")
    site.configure(f'merge.strategy = "{strategy}"')
    site.git("commit", "-qam", "Check each merge")
    site.git("branch", TARGET)


def approve_first_batch(site):
    """Queue two good tasks and a bad one, so that even a short run has a batch to bisect."""
    with Bus.open(site.folder) as owner, Bus.open(site.folder, "opener") as worker:
        for number, kind in enumerate(("good", "good", "bad")):
            name = owner.add(f"{kind}-{number:010}", max_attempts=50, into=TARGET).name
            commit(worker.next().worktree, name, BROKEN if kind == "bad" else "0")
            worker.done(name)
            owner.approve(name)


def change_strategy(site, strategy):
    """Replace the last line of config.toml in one step, so that no process reads half a file."""
    config, draft = site.folder / "config.toml", _notes(site) / "config.toml"
    kept = config.read_text().rpartition("merge.strategy = ")[0]
    draft.write_text(f'{kept}merge.strategy = "{strategy}"\n')
    draft.replace(config)


def checks(site):
    *lines, _unfinished = (_notes(site) / "journal").read_text().split("\n")
    words = map(str.split, lines)
    return [Check(result == "passed", tree, frozenset(tasks)) for result, tree, *tasks in words]


def tips(site, target=TARGET):
    """Return each commit that the target has been at, oldest first."""
    reflog = site.git("log", "--walk-reflogs", "--format=%H %T", f"refs/heads/{target}")
    return [Tip(*line.split()) for line in reversed(reflog.splitlines())]


def signs_of_work(site, target=TARGET):
    """Return the checks, the merged batches of several tasks, and the batches that were halved."""
    ran, trees = checks(site), {tip.tree for tip in tips(site, target)}
    return {
        "checked": ran,
        "batched": [*{each for each in ran if len(each.tasks) > 1 and each.tree in trees}],
        "bisected": [
            whole
            for whole, part in pairwise(ran)
            if not whole.passed and part.tasks and part.tasks < whole.tasks
        ],
    }


def _notes(site):
    return site.root.parent / "checks"
