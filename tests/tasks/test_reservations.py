import re
from itertools import product
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agentbus import InputError, RefusedError
from agentbus.tasks import path_patterns
from tests.support import commit

NAMES = ["a", "b", "aa", "ab", "ba", "bb"]
PATHS = ["/".join(each) for n in (1, 2, 3, 4) for each in product(NAMES, repeat=n)]
globs = st.lists(
    st.sampled_from(["a", "b", "ab", "*", "a*", "*b", "?", "**"]), min_size=1, max_size=2
)


@given(globs, globs)
def test_patterns_overlap_exactly_when_some_path_fits_both(first, second):
    def fitting(parts):
        named = (p.replace("?", "[^/]").replace("*", "[^/]*") + "/" for p in parts)
        regex = "".join("([^/]+/)*" if p == "**" else n for p, n in zip(parts, named, strict=True))
        return {path for path in PATHS if re.fullmatch(regex, f"{path}/")}

    is_folder_of = first == second[:1] or second == first[:1]
    expected = bool(fitting(first) & fitting(second)) or is_folder_of
    assert path_patterns.overlap("/".join(first), "/".join(second)) == expected


def test_a_reservation_is_the_same_in_every_worktree_and_ends_with_its_task(repo):
    commit(repo.root, "src/auth/login.py", "x")
    a, b = (repo.open().spawn(name).worktree for name in "ab")
    assert repo.json("reserve", "auth", cwd=Path(a, "src")).one["pattern"] == "src/auth/**"
    error = repo.json("reserve", "docs/**", "**/*.py", cwd=b, code=3).error
    assert (error["holder"], len(repo.open().reservations())) == ("worker-a", 1)
    repo.open().cancel("a")
    assert len(repo.json("reserve", "docs/**", "**/*.py", cwd=b).lines) == 2
    repo.run("unreserve", cwd=b)
    assert repo.open().reservations() == repo.open().claims() == []


def test_sharing_expiry_and_renewal(site, clock):
    a, b, c = (site.open(name) for name in "abc")
    for each in (a, b):
        each.reserve("x/*", shared=True, lease=60)
    clock.advance(59)
    b.heartbeat()
    clock.advance(59)
    with pytest.raises(RefusedError, match="b has reserved"):
        c.reserve("x/y")
    clock.advance(1)
    c.reserve("x/y")
    b.heartbeat()
    assert [each.holder for each in c.reservations()] == ["c"]
    for bad in ("../up", "", "{a,b}.py"):
        with pytest.raises(InputError):
            a.reserve(bad)


def test_status_warns_when_two_branches_change_one_file(repo):
    for name in "ab":
        repo.submitted(name, "shared.txt")
    repo.submitted("c")
    assert repo.run("status").err == "warning: a and b each change shared.txt.\n"
