"""Add plans to a bus, and add them again after they have changed."""

import json
from pathlib import Path

import pytest

from agentbus import InputError, NotFoundError
from agentbus.plans import memory
from tests.support import PROJECT

on_sqlite = pytest.mark.engine("sqlite")

SHOP = "# Shop\n- [ ] Add the users table\n- [ ] Add login\n- [ ] Write the manual\n"
USERS, LOGIN, MANUAL = "shop-add-the-users-table", "shop-add-login", "shop-write-the-manual"


def add(bus, text, file="plan.md", **options):
    if file:
        Path(file).write_text(text)
    plan = bus.add_plan(text, file, review=False, **options)
    return {each.task or each.title: each for each in plan.items}


def actions(bus, text, file="plan.md"):
    """Return what has happened to each item that is not simply unchanged."""
    return {name: x.action for name, x in add(bus, text, file).items() if x.action != "unchanged"}


def drain(bus, most=99):
    names = []
    while len(names) < most and (task := bus.next()):
        names.append(bus.done(task.name).name)
    return names


def test_a_plan_runs_in_order_and_only_once_even_after_a_prune(site):
    bus = site.open()
    bus.add("first", review=False)
    added = add(bus, SHOP, description="Use tabs.", priority=3, after=["first"])
    assert [(x.after, x.priority, x.wave) for x in added.values()] == [
        (["first"], 3, 1),
        ([USERS], 3, 2),
        ([LOGIN], 3, 3),
    ]
    assert added[LOGIN].description.startswith("Add login\n")
    assert added[LOGIN].description.endswith("plan.md. Do only this part.\n\nUse tabs.")
    assert actions(bus, SHOP) == {}
    assert drain(site.open("w")) == ["first", USERS, LOGIN, MANUAL]
    site.clock.advance(86400)
    assert (
        bus.prune("1h").archived
        and not bus.query("SELECT 1 FROM messages WHERE type = 'plan_added'").rows
    )
    assert actions(bus, SHOP.replace("Add login", "Add a login")) == {LOGIN: "changed"}


@on_sqlite
@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("[ ] Add the", "[x] Add the", {USERS: "skipped"}),
        ("manual\n", "manual\n- [ ] Ship\n", {"shop-ship": "added"}),
        ("login\n", "login\n- [ ] Test\n", {"shop-test": "added", MANUAL: "changed"}),
        ("Add login", "Add the login page", {LOGIN: "changed"}),
        ("login\n", "login\n  By email.\n", {LOGIN: "changed"}),
        ("- [ ] Write the manual\n", "", {MANUAL: "missing"}),
        ("Write the manual", "Ship", {"shop-ship": "added", MANUAL: "missing"}),
        ("Add login", "Add login (id: auth)", {}),
        ("manual\n", "manual\n- [ ] Add login\n", {f"{LOGIN}-2": "added"}),
        ("Shop\n", "Shop\n- [x] Add login\n", {"Add login": "skipped"}),
        ("- [ ]", "1. [ ]", {}),
    ],
)
def test_adding_again_adds_only_what_is_new_and_rewrites_nothing(site, old, new, expected):
    bus = site.open()
    before = add(bus, SHOP)
    assert actions(bus, SHOP.replace(old, new)) == expected
    assert {x.description for x in before.values()} <= {x.task.description for x in bus.status()}
    assert "added" not in actions(bus, SHOP.replace(old, new)).values()


@on_sqlite
def test_the_changes_of_a_reordered_plan_can_be_applied_in_the_order_given(site):
    bus = site.open()
    add(bus, SHOP)
    text = "# Shop\n- [ ] Write the manual\n- [ ] Add the login\n- [ ] Add the users table\n"
    for name, each in add(bus, text).items():
        bus.edit(name, **each.changes)
    assert actions(bus, text) == {}
    assert drain(site.open("w")) == [MANUAL, LOGIN, USERS]


@on_sqlite
def test_an_id_keeps_a_task_through_any_rewording(site):
    bus = site.open()
    add(bus, SHOP)
    add(bus, SHOP.replace("Add login", "Add login (id: auth)"))
    assert actions(bus, SHOP.replace("Add login", "Let people in (id: auth)")) == {LOGIN: "changed"}


@on_sqlite
def test_new_context_changes_only_the_tasks_that_have_not_started(site):
    bus = site.open()
    add(bus, SHOP)
    drain(site.open("w"), 2)
    assert actions(bus, SHOP + "\n## Later\n") == {}
    assert actions(bus, SHOP + "\n## Notes\nUse tabs.\n") == {MANUAL: "changed"}


@on_sqlite
def test_the_manuals_example_gives_its_output(site):
    page = (PROJECT / "docs/plans.md").read_text()
    Path("plan.md").write_text(page.split("```markdown\n")[1].split("```")[0])
    assert f"--dry-run\n{site.run('add', '--plan', 'plan.md', '--dry-run').out}```" in page


@on_sqlite
def test_new_work_that_resembles_finished_work_is_added(site):
    bus = site.open()
    add(bus, "- [ ] Add tests for the login page\n- [ ] Migrate table 12\n")
    drain(site.open("w"))
    again = actions(bus, "- [ ] Add tests for the logout page\n- [ ] Migrate table 13\n")
    assert list(again.values()) == ["added", "added"]


@on_sqlite
def test_plans_are_told_apart_and_recognised_when_they_move(site):
    bus = site.open()
    bus.add(LOGIN, "Add login\nby hand")
    assert list(actions(bus, SHOP)) == [USERS, f"{LOGIN}-2", MANUAL]
    assert actions(bus, SHOP, None) == {}
    Path("plan.md").unlink()
    assert actions(bus, SHOP, "moved.md") == {}
    assert list(actions(bus, SHOP, "copy.md").values()) == ["added"] * 3
    blog = "# Blog\n- [ ] Add posts\n- [ ] Write the manual\n"
    assert list(actions(bus, blog, "moved.md")) == ["moved-add-posts", "moved-write-the-manual"]


@on_sqlite
def test_tasks_are_recognised_without_the_plans_messages(site, monkeypatch):
    bus = site.open()
    add(bus, SHOP)
    monkeypatch.setattr(memory, "_THREAD", "@elsewhere")
    assert actions(bus, SHOP) == {}


@on_sqlite
def test_a_ticked_item_holds_others_back_until_its_task_is_cancelled(site):
    bus = site.open()
    add(bus, "- [ ] a\n")
    text = "- [x] a\n- [ ] b\n"
    assert add(bus, text)["plan-b"].after == ["plan-a"]
    bus.cancel("plan-a")
    assert add(bus, text)["plan-b"].changes == {"after": []}


@on_sqlite
def test_an_issue_keeps_its_task_and_another_repositorys_issue_gets_its_own(site):
    def issue(number, title, repository="o/a", body=""):
        url = f"https://example.invalid/{repository}/issues/{number}"
        return json.dumps([{"number": number, "title": title, "url": url, "body": body}])

    bus = site.open()
    add(bus, issue(1, "Crash"), None)
    assert actions(bus, issue(1, "Something else")) == {"gh-1-crash": "changed"}
    assert actions(bus, issue(1, "Crash", "o/b")) == {"gh-1-crash-2": "added"}
    assert add(bus, issue(2, "Fix", body="Requires #1"))["gh-2-fix"].after == ["gh-1-crash"]


@on_sqlite
def test_large_groups_do_not_count_as_changed_when_they_shrink_or_grow(site):
    bus = site.open()
    text = "".join(f"## {g}\n" + "".join(f"- [ ] [P] {g} {n}\n" for n in range(30)) for g in "ab")
    add(bus, text)
    assert len(actions(bus, text.replace("## b\n", "## b\n- [ ] [P] new\n"))) <= 2
    drain(site.open("w"), 15)
    assert "changed" not in actions(bus, text).values()


@on_sqlite
def test_a_key_does_not_turn_a_forward_dependency_into_a_cycle(site):
    add(site.open(), "- [ ] a (after b)\n- [ ] b (after nothing)\n", key="k")
    assert drain(site.open("w")) == ["plan-b", "plan-a"]


def test_a_dry_run_writes_nothing_and_fails_as_the_real_run_does(repo):
    def stored():
        tables = ("bus_tasks", "messages", "bus_agents", "meta")
        return [bus.query(f"SELECT * FROM {each}").rows for each in tables]

    bus = repo.open("newcomer")
    before = stored()
    planned = add(bus, SHOP, dry_run=True)
    assert [x.wave for x in bus.preview_lines('[{"task": "a", "after": "b"}, {"task": "b"}]')] == [
        2,
        1,
    ]
    assert bus.preview("a").action == "added"
    assert stored() == before
    for dry_run in (True, False):
        with pytest.raises(NotFoundError):
            add(bus, SHOP, after=["nobody"], dry_run=dry_run)
        with pytest.raises(InputError, match=r"plan\.md, line 5: the description is not valid"):
            add(bus, SHOP + "- [ ] a\0b\n", dry_run=dry_run)
    assert bus.status() == repo.exported() == []
    assert add(bus, SHOP) == planned


def test_statements_do_not_grow_with_each_task(site, monkeypatch):
    bus, statements = site.open(), []
    store = bus.session.store
    for name in ("query", "execute", "append"):
        real = getattr(store, name)
        monkeypatch.setattr(store, name, lambda *a, real=real: statements.append(a) or real(*a))
    text = "".join(f"- [ ] Step number {n}\n" for n in range(1100))
    assert len(actions(bus, text)) == 1100 and actions(bus, text) == {}
    assert len(statements) < 100


@on_sqlite
def test_commands_that_race_add_a_plan_once(site):
    Path("plan.md").write_text(SHOP)
    assert [each.code for each in site.together([("add", "--plan", "plan.md")] * 2)] == [0, 0]
    assert len(site.open().status()) == 3


@on_sqlite
def test_the_command_reads_a_plan_as_saved_and_says_how_to_apply_a_change(site):
    text = SHOP + "- [x] Old \x1b[2J\n"
    Path("plan.md").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    first = site.run("add", "--plan", "plan.md")
    assert "3 tasks queued, 1 skipped." in first.out and "side by side" in first.err
    assert 'skipped: "Old \\x1b[2J" (line 5) is ticked' in first.out
    Path("plan.md").write_text(text.replace("Add login", "Add login by email (priority: high)"))
    again = site.json("add", "--plan", "plan.md")
    assert [x["action"] for x in again.lines] == ["unchanged", "changed", "unchanged", "skipped"]
    assert f"agentbus edit {LOGIN} --plan plan.md" in again.err
    edited = site.json("edit", LOGIN, "--plan", "plan.md").one
    assert edited["description"].startswith("Add login by email\n") and edited["priority"] == 1
    assert site.json("add", "--batch", "plan.md", code=2).error["hint"] == "Give it to --plan."


@on_sqlite
def test_a_batch_may_be_an_array_with_numbers_as_people_write_them(site):
    tasks = [{"task": "a", "priority": "-2"}, {"task": "b", "priority": 2.0, "max_attempts": "4"}]
    bus = site.open()
    added = bus.add_lines(json.dumps(tasks, indent=2))
    assert [(x.priority, x.max_attempts) for x in added] == [(-2, None), (2, 4)]
    with pytest.raises(InputError, match=r"item 2: 2\.5 is not a priority"):
        bus.add_lines('[{"task": "c"}, {"task": "d", "priority": 2.5}]')


@on_sqlite
def test_a_new_title_over_finished_items_makes_a_new_plan(site):
    bus, items = site.open(), "- [ ] Bump the version\n- [ ] Update the changelog\n"
    add(bus, f"# Release 1\n{items}")
    assert "added" not in actions(bus, f"# The first release\n{items}").values()
    drain(site.open("w"))
    assert list(actions(bus, f"# Release 2\n{items}").values()) == ["added"] * 2


@on_sqlite
def test_a_corrected_spelling_does_not_queue_finished_work_again(site):
    bus = site.open()
    add(bus, "# Shop\n- [ ] Fix teh bug\n- [ ] Add the user table\n- [ ] Add login\n")
    drain(site.open("w"))
    again = actions(bus, "# Shop\n- [ ] Fix the bug\n- [ ] Add the users table\n- [ ] Add logout\n")
    assert list(again.values()) == ["changed", "changed", "added"]


@on_sqlite
def test_a_specification_that_workers_cannot_see_is_warned_of(repo):
    text = "## Phase 1: Setup\n- [ ] T001 Read spec.md\n"
    add(repo.open(), text, "tasks.md")
    assert "tasks.md is not committed" in repo.warnings.pop()
    repo.git("add", "tasks.md")
    repo.git("commit", "-qm", "Add the tasks")
    add(repo.open(), text, "tasks.md")
    assert repo.warnings == []
    assert "give --plan tasks.md" in repo.run("add", "tasks.md").err
