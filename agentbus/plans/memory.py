"""Remember in the log which item of which plan has become which task.

So a task keeps its name when its item is moved or reworded, and is never added twice.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from agentbus.bus import sending
from agentbus.bus.session import Session
from agentbus.history import archive
from agentbus.plans import matching
from agentbus.plans.items import Plan
from agentbus.plans.matching import Added
from agentbus.record import Record, as_dict, replace
from agentbus.tasks import task_rows
from agentbus.tasks.states import OPEN
from agentbus.tasks.task import LOG_ONLY, Task
from agentbus.workspace import checkout_of

_THREAD = "@plans"
_TRACKERS = ("beads", "github")


class Earlier(Record):
    """This is what the log says about one plan."""

    plan: str
    """This identifies the plan. It is the name of its first task."""
    format: str
    path: str | None
    title: str
    items: Sequence[Added]


class Recalled(Record):
    """This is what is known of the plan that is being added."""

    earlier: Earlier | None
    tasks: dict[str, Task]
    """These are the plan's tasks, by name."""
    matches: dict[str, str]
    """This maps the key of each item that has a task to that task's name."""
    claimed: set[str]
    """These are the names of the tasks of all plans."""


def place(session: Session, path: str | None) -> str | None:
    """Return a file's path from the top of its checkout, which is the same in every worktree."""
    if path is None or not os.path.isfile(path):
        return None
    path = os.path.realpath(path)
    top = checkout_of(os.path.dirname(path)) or os.path.dirname(session.workspace.folder)
    relative = os.path.relpath(path, top)
    return os.fsencode(path if relative.startswith("../") else relative).decode(errors="replace")


def recall(session: Session, plan: Plan, path: str | None) -> Recalled:
    """Find the earlier plan that this one is a version of, and match their items."""
    plans = _load(session)
    claimed = {each.task for earlier in plans for each in earlier.items}
    best, best_rank = Recalled(earlier=None, tasks={}, matches={}, claimed=claimed), (False, 0)
    for earlier in plans:
        if not _may_be_same(session, earlier, plan, path):
            continue
        tasks = task_rows.find_many(session, [each.task for each in earlier.items])
        added = [each for each in earlier.items if each.task in tasks]
        matches = matching.match(plan.items, added, tasks, by_id_only=plan.format in _TRACKERS)
        same_file = path is not None and path == earlier.path
        size = min(len(added), sum(not item.hidden for item in plan.items))
        still_open = {name for name, task in tasks.items() if task.state in OPEN}
        keeps_open_tasks = 2 * len(still_open & set(matches.values())) > len(still_open)
        # A new title means a new plan, unless the old one's open tasks are still in it.
        is_retitled = bool(plan.title and earlier.title) and plan.title != earlier.title
        is_same = (
            plan.format in _TRACKERS
            or (same_file and (plan.title == earlier.title or keeps_open_tasks))
            or (2 * len(matches) > size and (keeps_open_tasks or not is_retitled))
        )
        if is_same and (rank := (same_file, len(matches))) >= best_rank:
            best = Recalled(earlier=earlier, tasks=tasks, matches=matches, claimed=claimed)
            best_rank = rank
    return best


def notices(
    session: Session, recalled: Recalled, plan: Plan, path: str | None, names: Mapping[str, str]
) -> list[sending.Draft]:
    """Return the message that records what is new about a plan. `names` has each item's task."""
    earlier = recalled.earlier
    ids = {each.task: each.id for each in earlier.items} if earlier else {}
    new = [
        matching.as_added(item, names[item.key])
        for item in plan.items
        if item.key in names and ids.get(names[item.key]) != item.id
    ]
    now = Earlier(
        plan=earlier.plan if earlier else new[0].task if new else "",
        format=plan.format,
        path=path or (earlier.path if earlier else None),
        title=plan.title or (earlier.title if earlier and plan.format in _TRACKERS else ""),
        items=new,
    )
    if not new and (earlier is None or (earlier.path, earlier.title) == (now.path, now.title)):
        return []
    payload = as_dict(now) | {"items": [as_dict(each) for each in new]}
    draft = sending.notice(session, "plan_added", payload, LOG_ONLY, _THREAD)
    return [sending.in_blob(session.store, draft)]  # A blob keeps the titles out of git.


def _load(session: Session) -> Iterable[Earlier]:
    """Return each plan that has been added, with all its items so far."""
    archive.warn_if_lost(session)
    plans: dict[str, Earlier] = {}
    items: dict[str, dict[str, Added]] = {}
    ours = "correlation_id = ? AND type = 'plan_added' AND to_agent = ?", (_THREAD, LOG_ONLY)
    for message in archive.all_messages(session, 0, *ours):
        with suppress(TypeError, LookupError):  # A clone has the messages, but not their blobs.
            added = [Added(**each) for each in message.payload["items"]]
            earlier = Earlier(**message.payload)
            plans[earlier.plan] = earlier
            items.setdefault(earlier.plan, {}).update((each.task, each) for each in added)
    return [replace(each, items=list(items[key].values())) for key, each in plans.items()]


def _may_be_same(session: Session, earlier: Earlier, plan: Plan, path: str | None) -> bool:
    """Return whether only their items could tell the two plans apart."""
    if earlier.format != plan.format and {earlier.format, plan.format} != {"markdown", "spec-kit"}:
        return False
    if plan.format in (*_TRACKERS, "task-master"):  # The title is a repository or a tag.
        if plan.title and earlier.title and plan.title != earlier.title:
            return False
        if plan.format in _TRACKERS:
            return True
    if path is None or earlier.path in (None, path):
        return True
    # Two files are two plans, unless the first is gone: it may have been moved.
    project = os.path.dirname(session.workspace.folder)
    tops = (project, checkout_of(os.getcwd()) or project)
    return not any(os.path.exists(os.path.join(top, earlier.path or "")) for top in tops)
