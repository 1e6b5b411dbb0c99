"""Break one of agentbus's rules in this process, to show that the night notices."""

import sys

from agentbus.record import replace
from agentbus.system.process_tree import ProcessTree
from agentbus.tasks.git import cleanup
from agentbus.tasks.merging.target import Target
from agentbus.tasks.queue import dependencies
from agentbus.tasks.views import report
from agentbus.workers.sweeping import Sweeper
from tests.chaos import actors


def merge_the_first_task_twice():
    move = Target._move

    def move_twice(self, tasks, merged):
        if any(task.name.endswith("0000") for task in tasks):
            again = ("-p", merged, "-m", "Merge it again\n\nAgentbus-Task: night-part0000")
            merged = self.git.run("commit-tree", f"{merged}^{{tree}}", *again)
        return move(self, tasks, merged)

    Target._move = move_twice


def complete_the_last_task_without_merging():
    move = Target._move

    def move_unless_last(self, tasks, merged):
        planned = self._session.store.value("SELECT MAX(task_id) FROM bus_tasks")
        return tasks[-1].name == planned or move(self, tasks, merged)

    Target._move = move_unless_last


def reverse_a_dependency():
    insert = dependencies.insert

    def insert_one_reversed(store, links):
        task, awaited = links[0]
        insert(store, [(awaited, task), *(each for each in links if each[0] != task)])

    dependencies.insert = insert_one_reversed


def keep_worktrees():
    cleanup._remove = lambda *_: None


def leave_processes():
    ProcessTree.stop = lambda self, *args, **options: None


def miscount_lines():
    to_dict = report.MergedTask.to_dict
    report.MergedTask.to_dict = lambda self: to_dict(replace(self, insertions=0))


def fail_at_the_end():
    Sweeper.finish = lambda self: sys.exit(1)


SABOTAGE = {
    "twice": merge_the_first_task_twice,
    "lost": complete_the_last_task_without_merging,
    "order": reverse_a_dependency,
    "check": actors.pass_every_check,
    "gateway": actors.believe_every_answer,
    "worktrees": keep_worktrees,
    "processes": leave_processes,
    "report": miscount_lines,
    "exit": fail_at_the_end,
}
