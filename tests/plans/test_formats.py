"""Read each format without a bus."""

import json

import pytest

from agentbus import InputError
from agentbus.plans import items, order, reading
from agentbus.plans.names import Names
from agentbus.validate import is_branch_name
from agentbus.validate import task as valid_task

NOW = 1_800_000_000_000


def read(text, path=None):
    return reading.read(text, "plan", path, NOW)


def graph(text):
    """Map the title of each item that would be queued to the titles that it waits for."""
    plan = read(text)
    titles = {item.key: item.title for item in plan.items}
    after = order.resolve(plan.items, {}).after
    return {
        titles[x.key]: sorted(map(titles.get, after[x.key])) for x in plan.items if x.key in after
    }


def checklist(*lines):
    return "".join(f"{x}\n" if x[0] in " #-" else f"- [ ] {x}\n" for x in lines)


def lines(*objects):
    return "\n".join(map(json.dumps, objects))


def bead(id, *links, **fields):
    edges = [{"depends_on_id": x.split()[-1], "type": (["blocks", *x.split()])[-2]} for x in links]
    return {"id": id, "title": id, "status": "open", "dependencies": edges, **fields}


@pytest.mark.parametrize(
    ("written", "after"),
    [
        (["a", "b", "c"], {"a": "", "b": "a", "c": "b"}),
        (["a", "- [x] b", "c"], {"a": "", "c": "a"}),
        (["a", "[P] b", "c [P]", "d"], {"a": "", "b": "a", "c": "a", "d": "bc"}),
        (["## 1", "[P] a", "[P] b", "## 2", "[P] c"], {"a": "", "b": "", "c": "ab"}),
        (["a", "b (after nothing)", "c"], {"a": "", "b": "", "c": "ab"}),
        (["a", "b", "c (after a)", "d"], {"a": "", "b": "a", "c": "a", "d": "bc"}),
        (["a", "[P] b (after nothing)", "c"], {"a": "", "b": "", "c": "ab"}),
        (["a (after b)", "b (depends on: none)"], {"a": "b", "b": ""}),
        (["T001 a", "T002 b", "T003 c (depends on T001)"], {"a": "", "b": "a", "c": "a"}),
        (["a", "b", "c", "d (after 1 and #2)"], {"a": "", "b": "a", "c": "b", "d": "ab"}),
        (["a", "b", "c", "d (after 1-3)"], {"a": "", "b": "a", "c": "b", "d": "abc"}),
        (["a (id: db)", "b", "c", "  **Depends on:** db"], {"a": "", "b": "a", "c": "a"}),
        (["a", "b", "c", "  Depends on:", "  - a"], {"a": "", "b": "a", "c": "a"}),
        (["a", "- [~] b", "c", "d (after a)"], {"a": "", "d": "a"}),
    ],
)
def test_the_order_of_a_checklist(written, after):
    assert graph(checklist(*written)) == {name: list(each) for name, each in after.items()}


@pytest.mark.parametrize(
    "prose",
    [
        "(after the user logs in)",
        "(after lunch)",
        "(after 1, 2 or 3 tries)",
        "(after 5 seconds)",
    ],
)
def test_prose_in_parentheses_stays_text(prose):
    assert graph(checklist("a", f"b {prose}")) == {"a": [], f"b {prose}": ["a"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (checklist("a", "b (after T009)"), "line 2: the plan has no task 'T009'"),
        (checklist("a", "b (after a, zz)"), "line 2: the plan has no task 'zz'"),
        (checklist("a", "b", "  Depends on: the db"), "line 3: the plan has no task 'the db'"),
        (checklist("a", "a", "b (after a)"), "line 3: 'a' could be .* line 1 or on line 2"),
        (checklist("a (id: x)", "b (id: x)"), "line 2: the id x is also on line 1"),
        (checklist("a (after b)", "b"), r"a cycle: .*'a' \(line 1\) waits for 'b' \(line 2\)"),
        (lines(bead("a", "b"), bead("b", "a")), r"a cycle: .*a \(line 1\) waits for b \(line 2\)"),
        (lines(bead("a"), bead("a")), "line 2: the id a is also on line 1"),
        (lines(bead("a"), bead("b", title=["x"])), "line 2: title is not text"),
        ('{"tasks": [\n{"id": 1, "title": "{"},\n{"id": 2, "title": "b", "dependencies": [7]}]}',
         "line 3: task 2 depends on 7"),
        ('[\n{"number": 1, "title": "a"},\n{"number": 2}]', "line 3: an entry has no title"),
        ('{"task": "a"}', "is a batch"),
        ('{"name": "a"}', "unknown kind"),
        ("# Notes\n\n- milk\n", "has no tasks"),
        ("{}\n" * (items.MAX_ITEMS + 1), "more than 20,000 items"),
        ("- [ ] a\n" * (items.MAX_ITEMS + 1), "more than 20,000 items"),
        ("\n" * 200_001, "more than 200,000 lines"),
    ],
    ids=lambda value: value[:20],
)  # fmt: skip
def test_a_bad_plan_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        graph(text)


def test_only_top_level_checkboxes_outside_code_and_comments_are_tasks():
    plan = read(
        "---\nowner: me\n---\n# Shop\n\nUse the ORM.\n\n```\n- [ ] code\n```\n"
        "<!--\n\n- [ ] comment\n-->\n## Cart\n\nKeep it small.\n\n<details>\n"
        "- [ ] Add a cart\n  It has `<!--` in it.\n  - [ ] nested\n</details>\n\n"
        "## Till\n\n    3) [ ] Add a till\n-[] Print -->\n"
    )
    cart, till, printing = plan.items
    assert (plan.title, cart.line, till.title) == ("Shop", 20, "Add a till")
    assert printing.title == "Print -->"
    assert "It has `<!--` in it.\n  - [ ] nested" in cart.body.replace("\n- ", "\n  - ")
    assert "Use the ORM." in cart.text and "Keep it small." in cart.text
    assert "Use the ORM." in till.text and "Keep it small." not in till.text
    assert "comment" not in cart.text and "owner" not in cart.text


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff-\xa0[\xa0]\xa0a\xa0(id:\xa0x)\r\n",
        "\x1b[32m- [ ] a\x1b[0m\r",
        'Open issues\n\n```json\n[{"number": "1", "title": "a"}]\n```\n',
        '// exported\n{"id": "x", "title": "a", "status": "Open", "priority": 2.0}',
    ],
)
def test_a_plan_is_read_as_people_save_it(text):
    assert graph(text) == {"a": []}


def test_checkboxes_that_a_fence_or_a_quotation_hides_are_named():
    plan = read("- [ ] a\n\n> - [ ] b\n\n```\n- [ ] c\n")
    assert sorted(each[:6] for each in plan.warnings) == ["line 3", "line 5"]


def test_each_task_heading_is_one_task():
    text = (
        "# Plan\n## Goals\n- [ ] fast\n## Work\n### Task 1: a\n- [x] one\n"
        "### Task 2: b\n- [x] one\n- [ ] two\n#### Step 1: inner\n### Task 3 - c\nProse only.\n"
        "### Task 4: d\nDepends on: Task 2 (the schema)\n### Task 5: e \u2705\n"
    )
    assert graph(text) == {"b": [], "c": ["b"], "d": ["b"]}
    skipped = {item.title: item.skip for item in read(text).items if item.skip}
    assert skipped == {"fast": "is under no task's heading", "a": "is ticked", "e": "is ticked"}


def test_each_phase_of_spec_kit_is_one_task_with_its_open_checkboxes():
    text = (
        "# Tasks: Shop\n## Format: `[ID] [P?]`\n## Phase 1: Setup\n- [X] T001 init\n"
        "## Phase 2: Base\n- [x] T002 old\n- [ ] T003 [P] new (depends on T001)\n"
        "## Phase 3: Cart (Priority: P1)\n### Tests\n- [ ] T004 [US1] test (depends on T003)\n"
        "## Final Phase\n- [ ] T005 tidy\n## Notes\n- [P] tasks touch other files\n"
    )
    assert graph(text) == {"Base": [], "Cart": ["Base"], "Final Phase": ["Cart"]}
    plan = read(text)
    _, base, cart, _ = plan.items
    assert (plan.format, cart.priority) == ("spec-kit", 1)
    assert base.body == "- [ ] T003 [P] new (depends on T001)"
    assert Names(plan, "specs/007-shop/tasks.md", set()).take(cart) == "007-shop-cart"


def test_beads_releases_only_what_nothing_unfinished_holds_back():
    text = lines(
        bead("done", status="closed"),
        bead("busy", status="in_progress"),
        bead("later", defer_until="2999-01-01T00:00:00Z"),
        bead("first", "done", "related busy", "elsewhere", priority=0),
        bead("held", "busy"),
        bead("held-too", "held"),
        bead("epic", "first", issue_type="epic"),
        bead("child", "parent-child epic"),
        bead("last", "epic", priority="4"),
        bead("fallback", "conditional-blocks first"),
        bead("of-later", "parent-child later"),
        {"_type": "memory", "key": "k"},
    )
    assert graph(text) == {"first": [], "child": ["first"], "last": ["child"]}
    plan = read(text)
    assert {x.title: x.priority for x in plan.items if x.priority} == {"first": 2, "last": -2}
    assert "elsewhere" in plan.warnings[0]


def test_beads_go_by_priority_and_then_by_age():
    text = lines(
        bead("new", created_at="2026-01-01T09:00:00.123456789Z"),
        bead("old", created_at="2026-01-01T19:00:00+11:00"),
        bead("urgent", created_at="2026-02-01T00:00:00Z", priority=1),
    )
    assert list(graph(text)) == ["urgent", "old", "new"]


def test_task_master_gives_the_current_tag_with_subtasks_as_a_checklist(tmp_path):
    parts = [
        {"id": 1, "title": "old", "status": "done"},
        {"id": 2, "title": "new", "details": "So"},
    ]
    tasks = [
        {"id": "10", "title": "ten", "dependencies": ["3.2", 1]},
        {"id": 9, "title": "nine", "priority": "high", "dependencies": ["3.1", 1.0]},
        {"id": 1, "title": "one", "status": "done"},
        {"id": 3, "title": "three", "status": "in-progress", "subtasks": parts},
        {"id": 4, "title": "four", "status": "deferred"},
        {"id": 5, "title": "five", "dependencies": [4]},
    ]
    text = json.dumps(
        {"next": {"tasks": [{"id": 1, "title": "other"}]}, "master": {"tasks": tasks}}
    )
    assert list(graph(text).items()) == [("three", []), ("nine", []), ("ten", ["three"])]
    assert read(text).items[0].body == "Subtasks:\n- [ ] 2. new\n  Details:\n  So"
    assert "not the current tag" in read(text).items[-1].skip
    (tmp_path / "tasks").mkdir()
    (tmp_path / "state.json").write_text('{"currentTag": "next"}')
    assert read(text, str(tmp_path / "tasks/tasks.json")).items[0].title == "other"


def test_github_issues_go_oldest_first_with_their_labels_and_dependencies():
    issues = [
        {"number": 9, "title": "pull", "pull_request": {"url": "u"}},
        {"number": 8, "title": "far", "blockedBy": {"nodes": [{"number": 70, "state": "OPEN"}]}},
        {"number": 7, "title": "held", "body": "Blocked by #6"},
        {"number": 6, "title": "stuck", "labels": [{"name": "status: blocked"}]},
        {"number": 5, "title": "c", "body": "**Requires:** #2 (see #6), #1 and #99\r\nSee #7"},
        {"number": 3, "title": "b", "body": "Blocks: #5", "labels": [{"name": "prio:p1"}]},
        {"number": 2, "title": "a", "body": None},
        {"number": 1, "title": "closed", "state": "CLOSED"},
    ]
    assert list(graph(json.dumps(issues)).items()) == [("a", []), ("b", []), ("c", ["a", "b"])]
    plan = read(json.dumps(issues))
    assert plan.items[2].priority == 1
    assert "anybody can write" in plan.warnings[0] and "lacks #99," in plan.warnings[1]
    thirty = read(json.dumps([{"number": n, "title": "t"} for n in range(30)]))
    assert "--limit" in thirty.warnings[0] and "only titles" in thirty.warnings[1]


def test_names_are_valid_and_differ_whatever_the_titles():
    titles = [
        "Fix it",
        "Fix it",
        "fix it 2",
        "\u767b\u5f55",
        "\u6ce8\u518c",
        "a..b.lock",
        "x" * 300,
    ]
    plan = read(checklist(*titles, "Cr\u00e8me"))
    names = list(map(Names(plan, "todo.md", {"Plan-Fix-It"}).take, plan.items))
    assert len(set(names)) == 8 and (names[0], names[-1]) == ("plan-fix-it-2", "plan-creme")
    assert all(is_branch_name(valid_task(name)) for name in names)


@pytest.mark.parametrize("shape", ["chain", "groups", "epics"])
def test_dependencies_and_text_grow_in_step_with_the_plan(shape):
    def size(count):
        half = range(count // 2)
        groups = [[f"## {g}", *(f"[P] {g} {n}" for n in half)] for g in "ab"]
        text = {
            "chain": "Background.\n" * count + checklist(*map(str, range(count))),
            "groups": checklist(*groups[0], *groups[1]),
            "epics": lines(
                bead("a", issue_type="epic"),
                bead("b", "a", issue_type="epic"),
                *(bead(f"{g}{n}", f"parent-child {g}") for g in "ab" for n in half),
            ),
        }[shape]
        plan = read(text)
        after = order.resolve(plan.items, {}).after
        waves = order.waves(after)
        assert len(waves) == count
        if shape != "chain":  # The whole second group still comes after the whole first one.
            assert list(waves.values()).count(1) == count // 2
        return sum(map(len, after.values())) / count, sum(len(x.text) for x in plan.items) / count

    for small, large in zip(size(300), size(1200), strict=True):
        assert large < 1.1 * small


def skipped(text):
    return {each.title: each.skip for each in read(text).items if each.skip and not each.hidden}


def test_only_a_comment_that_starts_a_line_hides_other_items():
    text = checklist("Strip <!-- from it", "b <!-- a\n  note -->", "Draw A --> B")
    text += "<!--\n- [ ] hidden\n-->\n- [ ] d\n"
    assert list(graph(text)) == ["Strip <!-- from it", "b", "Draw A --> B", "d"]


@pytest.mark.parametrize(
    ("text", "title", "why"),
    [
        ("## Phase 1\n- [ ] a\n## Phase 2\nDo it all.\n", "Phase 2", "has no checkbox"),
        ("- [ ] a\n- [?] b\n", "b", "is marked [?]"),
        ("- [ ] a\n- [ ] ~~b~~\n", "~~b~~", "is struck out"),
        ("- [x] b\n  - [ ] c\n- [ ] a\n", "b", "a checkbox under it is not"),
        ("## Task 1: a\n## Task 2: b - COMPLETED\n", "b", "is ticked"),
        ("## Task 1: a\n## Task 2: b\n**Status:** Done\n", "b", "is ticked"),
    ],
)
def test_whatever_is_left_out_is_named(text, title, why):
    assert list(graph(text)) == ["a"] and why in skipped(text)[title]


def test_a_mistyped_mark_does_not_pass_in_silence():
    plan = read(checklist("Add users table", "b (after user table)", "c (priority: hgih)"))
    assert [each.split(":")[0] for each in sorted(plan.warnings)] == ["line 2", "line 3"]
    with pytest.raises(InputError, match="line 2: the plan has no task"):
        read(checklist("Add users table", "b (depends on Add user table)"))


@pytest.mark.parametrize(
    "body", ["This is not blocked by #1", "No longer depends on #1", "~~Requires: #1~~"]
)
def test_a_dependency_that_an_issue_denies_is_none(body):
    issues = [{"number": 1, "title": "a", "body": "Depends on #2"}]
    issues.append({"number": 2, "title": "b", "body": body})
    assert graph(json.dumps(issues)) == {"a": ["b"], "b": []}


def test_the_notes_of_spec_kit_reach_each_phase():
    text = "## Phase 1: Setup\n- [ ] T001 a\n## Dependencies\nIn turn.\n## Notes\nUse tabs.\n"
    (item,) = read(text).items
    assert "Use tabs." in item.text and "In turn." not in item.text
