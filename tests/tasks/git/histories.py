"""Make a random history with real git, and keep a model of the files that it must result in.

The model uses neither git nor agentbus. It is a dict of independent facts, such as one line of a
file or that file's name, so a merge is a three-way choice for each fact. Only the party that first
changes a fact may change it again. The steps `pick` and `clash` are the exceptions to that rule.
"""

import itertools
import os
import random
import subprocess
from pathlib import Path
from typing import NamedTuple

from tests.support import commit, git

FILE, PROGRAM, LINK = "file", "program", "link"
LIBRARY = "library"
"""This is the path of the submodule."""
RESOLVED = "the line that both sides agree on"
RESOLVE = f"""
for file in $(git diff --name-only --diff-filter=U --ignore-submodules); do
  test -f "$file" || continue
  text=$(sed '/^<<<<<<< /,/^>>>>>>> /c\\
{RESOLVED}
' "$file") && printf '%s\\n' "$text" > "$file"
done
"""
"""This script resolves the conflict of a `clash`, and does not stage the file."""

CHANGES = ("line", "add", "delete", "rename", "mode", "symlink", "swap")
LINEAR_STEPS = ("commit", "target_commits", "pick", "revert_pick", "undo", "undo_pick", "clash")
STEPS = (*LINEAR_STEPS, "merge_target", "merge_side", "publish")
SUBMODULE_STEPS = ("target_bumps", "task_bumps", "commit_in_submodule")
LEFTOVERS = ("leave_changes", "leave_merge", "leave_in_submodule")

_SUBMODULE_USES = (
    ("target_bumps",),
    ("task_bumps",),
    ("target_bumps", "task_bumps"),
    ("commit_in_submodule",),
)
_VERSION = ("version",)
_SHARED_FILES, _LINES, _ENTRIES = 8, 5, 12
_PADDING = 5  # git merges two edits, and keeps two conflicts apart, if this many lines part them.


class Step(NamedTuple):
    """A step names a method of `History`, and the kind of change that the method makes."""

    action: str
    change: str


class Plan(NamedTuple):
    """A plan has the steps of one history. The last three fields have at most one step each."""

    steps: list[Step]
    leftovers: list[Step]
    before_merge: list[Step]
    during_check: list[Step]

    @property
    def actions(self):
        return [step.action for steps in self for step in steps]


def plan_of(seed):
    """Return the seed's plan. It uses only some kinds of step, so that those often meet."""
    chance = random.Random(seed)

    def some(actions, count):
        return [Step(chance.choice(actions), chance.choice(CHANGES)) for _ in range(count)]

    # A single merge or published commit rules a rebase out, so many plans must have neither.
    actions = chance.sample(chance.choice((LINEAR_STEPS, STEPS, STEPS)), 4)
    submodule = chance.choice(_SUBMODULE_USES) if chance.random() < 0.4 else ()
    steps = some(["commit"], 1) + some(["target_commits"], 1) + some(actions, chance.randint(2, 6))
    for clash in [step for step in steps if step.action == "clash"][1:]:
        steps.remove(clash)  # Each clash costs a supervised task one of its few attempts.
    steps += [step for action in submodule for step in some([action], chance.randint(1, 2))]
    chance.shuffle(steps)
    leftovers = LEFTOVERS if "commit_in_submodule" in submodule else LEFTOVERS[:2]
    late = ["target_commits", *(submodule if submodule == ("target_bumps",) else ())]
    return Plan(steps, *(some(each, chance.randint(0, 1)) for each in (leftovers, late, late)))


def files_of(facts):
    """Return the kind and the content of each file that the facts describe, by its path."""
    files = {}
    for key, value in facts.items():
        match key, value:
            case ("name", number), path:
                lines = []
                for line in range(_LINES):
                    lines += [f"padding {number}.{line}.{each}" for each in range(_PADDING)]
                    lines.append(facts["line", number, line])
                files[path] = (PROGRAM if facts["mode", number] else FILE, "\n".join(lines) + "\n")
            case ("entry", path), ("folder", text):
                files[f"{path}/inner"] = (FILE, text)
            case ("entry", path), (kind, text):
                files[path] = (kind, text)
            case ("version",), version:
                files[f"{LIBRARY}/version"] = (FILE, f"{version}\n")
    return files


def merged(base, ours, theirs):
    """Return the facts after a three-way merge."""
    result = {}
    for key in {**base, **ours, **theirs}:
        old, mine, other = (facts.get(key) for facts in (base, ours, theirs))
        if mine in (old, other):
            result[key] = other
        elif other == old:
            result[key] = mine
        else:  # git takes the later of two commits of a submodule. Any other conflict is a clash.
            result[key] = max(mine, other) if key == _VERSION else RESOLVED
    return result


class Branch:
    """A branch has a checkout, and the facts that hold in it."""

    def __init__(self, name, folder, facts):
        self.name, self.folder, self.facts = name, Path(folder), facts

    def git(self, *args):
        return git(self.folder, *args)

    def write(self, changes):
        """Change these facts, in the model and on disk."""
        old, self.facts = files_of(self.facts), self.facts | changes
        new = files_of(self.facts)
        for name in (name for name in old if old[name] != new.get(name)):
            (path := self.folder / name).unlink()
            if not any(path.parent.iterdir()):
                path.parent.rmdir()
        for name, (kind, text) in new.items():
            if (kind, text) != old.get(name):
                (path := self.folder / name).parent.mkdir(exist_ok=True)
                if kind == LINK:
                    path.symlink_to(text)
                else:
                    path.write_text(text)
                    path.chmod(0o755 if kind == PROGRAM else 0o644)

    def stage(self):
        """Stage everything but the submodule, which a merge may have left at an old commit."""
        self.git("add", "--all", "--", ".", f":!{LIBRARY}")


class History:
    """A history carries out the steps of a plan, in the main checkout and a task's worktree."""

    def __init__(self, root, seed, plan):
        self._chance, self._numbers = random.Random(seed), itertools.count(100)
        self._owners, self._undoable, self._picks, self._versions = {}, [], [], []
        self.published = {}
        """These commits must keep their ids. Each has its subject, which is unique."""
        self.target = Branch("main", root, {})
        self.target.write(_first_facts())
        if set(plan.actions) & set(SUBMODULE_STEPS):
            self._add_submodule(sum(action.endswith("_bumps") for action in plan.actions))
        self._commit(self.target, {})

    def start_task(self, worktree):
        self.task, self._base = Branch("task", worktree, self.target.facts), self.target.facts

    def take(self, steps):
        for step in steps:
            getattr(self, step.action)(step.change)

    def expect_merge(self, other=None):
        """Note that the task gets the target's work, directly or through the `other` branch."""
        self.task.facts = merged(self._base, self.task.facts, (other or self.target).facts)
        self._base = self.target.facts

    def postpone(self, steps):
        """Make the target's commits and take them back. Return a script that restores them."""
        before = self.target.git("rev-parse", "HEAD")
        self.take(steps)
        after = self.target.git("rev-parse", "HEAD")
        self.target.git("reset", "-q", "--hard", "--recurse-submodules", before)
        return f"git reset -q --hard --recurse-submodules {after}"

    def commit(self, change):
        changes = self._changes(self.task, change)
        self._undoable.append((changes, _values(self.task, changes)))
        self._commit(self.task, changes)

    def target_commits(self, change):
        self._commit(self.target, self._changes(self.target, change))

    def pick(self, change):
        """Commit on the task's branch, and cherry-pick that commit onto the target."""
        changes = self._changes(self.task, change, shared=True)
        self._undoable.append((changes, before := _values(self.task, changes)))
        self._picks.append(before)
        self._commit(self.task, changes)
        self.target.git("cherry-pick", "--no-commit", self.task.git("rev-parse", "HEAD"))
        self.target.facts = self.target.facts | changes
        self._commit(self.target, {})

    def revert_pick(self, change):
        if not self._picks:
            self.pick(change)
        self._commit(self.target, self._picks.pop(self._chance.randrange(len(self._picks))))

    def undo(self, change):
        """Undo one of the task's commits by a later one."""
        possible = [old for new, old in self._undoable if new == _values(self.task, new)]
        if not possible:
            self.commit(change)
            possible = [self._undoable[-1][1]]
        self._commit(self.task, self._chance.choice(possible))

    def undo_pick(self, change):
        self.pick(change)
        self._commit(self.task, self._undoable.pop()[1])

    def clash(self, _):
        """Give one line different texts on the two branches."""
        (key,) = self._changes(self.task, "line", shared=True)
        for branch in (self.task, self.target):
            self._commit(branch, {key: self._text()})

    def merge_target(self, change):
        self.leave_merge(change)
        self._commit(self.task, {})

    def merge_side(self, change):
        side = Branch(f"side-{next(self._numbers)}", self.target.folder, self.target.facts)
        side.git("switch", "-q", "-c", side.name)
        self._commit(side, self._changes(side, change))
        side.git("switch", "-q", "main")
        self._start_merge(side, self._chance.choice(CHANGES))
        self._commit(self.task, {})

    def publish(self, change):
        """Commit, and give the branch's commits to a tag, another branch or a remote."""
        self.commit(change)
        space = self._chance.choice(("tags", "heads", "remotes/colleague"))
        self.task.git("update-ref", f"refs/{space}/published-{next(self._numbers)}", "HEAD")
        self.published |= subjects(self.task.folder, "HEAD")

    def target_bumps(self, _):
        self._bump(self.target)

    def task_bumps(self, _):
        self._bump(self.task)

    def commit_in_submodule(self, change):
        """Make a commit in the submodule that only the task's worktree has."""
        self.leave_in_submodule(change)
        self.task.git("-C", LIBRARY, "add", "--all")
        self.task.git("-C", LIBRARY, "commit", "-q", "-m", "Extend the library")
        self.task.git("add", LIBRARY)
        self._commit(self.task, {})

    def leave_changes(self, change):
        self.task.write(self._changes(self.task, change))
        if self._chance.random() < 0.3:
            self.task.stage()

    def leave_merge(self, change):
        self.target_commits(self._chance.choice(CHANGES))
        self._start_merge(self.target, change)

    def leave_in_submodule(self, _):
        self.task.write({("entry", f"{LIBRARY}/new-{next(self._numbers)}"): (FILE, self._text())})

    def resolve(self):
        subprocess.run(["sh", "-ec", RESOLVE], cwd=self.task.folder, check=True)

    def _start_merge(self, other, change):
        """Merge into the task's branch, resolve any clash, and make one more change."""
        command = ["git", "merge", "--no-ff", "--no-commit", other.name]
        result = subprocess.run(command, cwd=self.task.folder, capture_output=True, text=True)
        if result.returncode:
            assert "CONFLICT (content)" in result.stdout, result
            self.resolve()
        self.expect_merge(other)
        if self._versions and self._chance.random() < 0.5:  # People often forget this.
            self.task.git("submodule", "-q", "update")
        self.task.write(self._changes(self.task, change))

    def _commit(self, branch, changes):
        branch.write(changes)
        branch.stage()
        subject = f"Change {next(self._numbers)} on {branch.name}"
        branch.git("commit", "-q", "--allow-empty", "-m", subject)
        if branch.name != "task":
            self.published[branch.git("rev-parse", "HEAD")] = subject

    def _changes(self, branch, change, *, shared=False):
        """Return a change of this kind. Nobody may change a `shared` fact again."""
        number, text = next(self._numbers), self._text()
        fresh, kind = ("entry", f"{self._chance.choice(('', 'src/'))}new-{number}"), change
        if change in ("delete", "swap", "symlink"):
            kind = "entry"
        free = [
            key
            for key, value in branch.facts.items()
            if key[0] == {"rename": "name"}.get(kind, kind) and value is not None
            if self._owners.get(key, branch.name) == branch.name and LIBRARY not in str(key)
            if not shared or value == self.target.facts.get(key)
        ]
        # Choosing among the first few makes the parties meet in the same files.
        key = fresh if change == "add" else self._chance.choice(free[: 7 if kind == "line" else 3])
        self._owners[key], old = None if shared else branch.name, branch.facts.get(key)
        values = {
            "line": text,
            "add": (self._chance.choice((FILE, PROGRAM)), text),
            "delete": None,
            "rename": f"{self._chance.choice(('', 'src/'))}renamed-{number}",
            "mode": not old,
            "symlink": (LINK, self._chance.choice(("", "src/", "../")) + f"missing-{number}"),
            "swap": (FILE if kind == "entry" and old[0] == "folder" else "folder", text),
        }
        return {key: values[change]}

    def _text(self):
        return f"text {next(self._numbers)}"

    def _add_submodule(self, bumps):
        source = self.target.folder.parent / LIBRARY
        git(source.parent, "init", "-q", "-b", "main", LIBRARY)
        self._versions = [commit(source, "version", f"{each}\n") for each in range(bumps + 1)]
        self._latest = 0
        add = ("submodule", "-q", "add", os.fspath(source), LIBRARY)
        self.target.git("-c", "protocol.file.allow=always", *add)
        self._check_out_latest(self.target)

    def _bump(self, branch):
        self._latest += 1
        self._check_out_latest(branch)
        self._commit(branch, {})

    def _check_out_latest(self, branch):
        branch.git("-C", LIBRARY, "checkout", "-q", "--detach", self._versions[self._latest])
        branch.git("add", LIBRARY)
        branch.facts = branch.facts | {_VERSION: self._latest}


def subjects(folder, revision):
    """Return the subject of each commit in the revision's history, by its id."""
    lines = git(folder, "log", "--format=%H %s", revision, "--").splitlines()
    return dict(line.split(" ", 1) for line in lines)


def _values(branch, keys):
    return {key: branch.facts.get(key) for key in keys}


def _first_facts():
    facts = {}
    for number in range(_SHARED_FILES):
        facts["name", number] = f"{'src/' * (number % 2)}shared-{number}"
        facts["mode", number] = number % 3 == 1
        facts |= {("line", number, line): f"line {number}.{line}" for line in range(_LINES)}
    for number, kind in zip(range(_ENTRIES), itertools.cycle((FILE, "folder", LINK))):
        facts["entry", f"entry-{number}"] = (kind, f"first-{number}")
    # One file stays in src/, since git would otherwise take the folder for renamed.
    facts["entry", "src/stays"] = (FILE, "stays")
    return facts | {("entry", "link-to-folder"): (LINK, "src")}
