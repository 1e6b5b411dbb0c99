"""Read the issues that `gh issue list --json` or GitHub's REST API prints."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

from agentbus.errors import some_of
from agentbus.plans.formats.entries import Entry, by_id
from agentbus.plans.items import Item, LineError, Plan, priority_of

_DEFAULT_LIMIT = 30
_NUMBERS = r"[\s:*_-]{1,12}((?:#\d{1,12}\b(?: *\([^()\n]*\))?(?:[ ,&]|and|\n[ *-]+)*)+)"
_WAITS = re.compile(rf"(?i)\b(?:requires|depends on|blocked by){_NUMBERS}")
_DENIED = re.compile(r"(?i)(?:(?:\b(?:not|no longer|never)|n.t) +(?:\w+ +)?|~~[*_]*)$")
_BLOCKS = re.compile(rf"(?im)^[ *_-]*blocks{_NUMBERS}")
_HOLDING = re.compile(r"(?i)(?:.*[:/] *)?(?:blocked|on[ -]hold|wontfix|duplicate|invalid)")
_PRIORITY = re.compile(r"(?i)prio(?:rity)?\W+(\w+).*|(p\d)\b.*|(\w+)\W+priority")


def read(entries: list[Entry]) -> Plan:
    """Return the issues, oldest first."""
    issues = by_id(entries, "number")
    for number, issue in issues.items():
        if not re.fullmatch("[0-9]{1,12}", number):
            raise LineError(issue.line, f"{number!r} is not an issue's number", "Give digits only.")
    after, children = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    known_states = {}
    for number, issue in issues.items():
        after[number] += _named(_WAITS, issue)
        for later in _named(_BLOCKS, issue):
            after[later].append(number)
        for blocker in issue.entries("blockedBy"):
            after[number].append(blocker.required("number"))
            known_states[blocker.required("number")] = blocker.text("state").lower()
        for parent in issue.entries("parent"):
            children[parent.required("number")].append(number)
    items, absent = [], dict[str, int]()
    for number in sorted(issues, key=int):
        issue = issues[number]
        inherited = [x for parent in issue.entries("parent") for x in after[parent.text("number")]]
        awaited = [each for each in after[number] + inherited if each != number]
        items.append(item := _item(issue, awaited, children[number]))
        absent |= {each: issue.line for each in item.after if each not in issues}
    warnings = list(_warnings(entries, [each for each in absent if each not in known_states]))
    for number, line in absent.items():
        is_open = known_states.get(number) == "open"
        items.append(
            Item(
                key=number,
                id=f"gh-{number}",
                line=line,
                title=f"#{number}",
                skip="is open, but not in the list" if is_open else None,
                finished=not is_open,
                hidden=True,
            )
        )
    urls = (re.match(r"(.*)/issues/\d+$", each.text("html_url", "url")) for each in entries)
    repository = next((url[1].rsplit("/", 2)[-2:] for url in urls if url), [])
    return Plan(format="github", items=items, title="/".join(repository), warnings=warnings)


def _item(issue: Entry, after: list[str], children: list[str]) -> Item:
    number, url = issue.text("number"), issue.text("html_url", "url")
    labels = [str(x.get("name") if isinstance(x, dict) else x) for x in issue.values("labels")]
    words = (hit[hit.lastindex or 0] for hit in map(_PRIORITY.fullmatch, labels) if hit)
    skip, finished = None, True
    if issue.text("state").lower() in ("closed", "merged") or issue.fields.get("closed") is True:
        skip, after = "is closed", []
    elif children:
        skip, after = "has sub-issues, which do its work", children
    else:
        finished = False
        if issue.fields.get("pull_request") or "/pull/" in url:
            skip = "is a pull request"
        elif holding := next(filter(_HOLDING.fullmatch, labels), None):
            skip = f"has the label {holding}"
    return Item(
        key=number,
        id=f"gh-{number}",
        line=issue.line,
        title=issue.required("title"),
        body=issue.text("body"),
        context=f"This is the GitHub issue #{number}. {url}".strip(),
        priority=max((each for each in map(priority_of, words) if each is not None), default=None),
        after=after,
        skip=skip,
        finished=finished,
    )


def _named(phrase: re.Pattern[str], issue: Entry) -> list[str]:
    """Return the numbers of the issues that follow a phrase in the body, unless it is denied."""
    body = issue.text("body")
    hits = phrase.finditer(body)
    lists = [x[1] for x in hits if not _DENIED.search(body[max(0, x.start() - 30) : x.start()])]
    return re.findall(r"#(\d+)", re.sub(r"\([^()]*\)", "", " ".join(lists)))


def _warnings(entries: list[Entry], absent: list[str]) -> Iterator[str]:
    if len(entries) == _DEFAULT_LIMIT:
        yield f"gh lists only {_DEFAULT_LIMIT} issues by default. For more, give it --limit 1000."
    if any("body" in each.fields for each in entries):
        yield (
            "an issue's text becomes an agent's prompt, and in a public repository anybody can "
            "write one. Read the issues first, or list only trusted ones with --label or --author."
        )
    else:
        yield "the issues have only titles. Give gh `--json number,title,body,labels,state,url`."
    if absent:
        yield (
            f"the list lacks {some_of([f'#{each}' for each in absent])}, which issues depend on. "
            "Those that have no task count as closed."
        )
