import json
import shutil
from pathlib import Path

from agentbus.history import segments


def recorded(site):
    paths = sorted((site.folder / "history").iterdir())
    return [json.loads(line) for path in paths for line in path.read_text().splitlines()]


def test_each_snapshot_holds_only_what_is_new(site):
    bus = site.open()
    bus.send_many([{}, {"payload": "x" * 5000}])
    assert bus.snapshot().messages == 2
    assert bus.snapshot().files == []
    bus.send()
    assert bus.snapshot().messages == 1
    assert recorded(site) == site.exported()
    site.run("snapshot", "--commit", code=2)  # outside git


def test_commit_takes_the_segment_alone(repo):
    repo.open().send()
    (repo.root / "staged").write_text("x")
    repo.git("add", "staged")
    (path,) = repo.json("snapshot", "--commit").one["files"]
    assert repo.git("show", "--name-only", "--format=") == str(Path(path).relative_to(repo.root))
    assert repo.git("status", "--porcelain") == "A  staged"


def test_a_branch_switch_does_not_put_a_message_in_two_segments(repo):
    bus = repo.open()
    repo.git("switch", "-q", "-c", "side")
    bus.send()
    bus.snapshot(commit=True)
    repo.git("switch", "-q", "main")
    bus.send()
    bus.snapshot(commit=True)
    repo.git("merge", "-q", "--no-edit", "side")
    assert recorded(repo) == repo.exported()


def test_a_segment_that_was_lost_before_its_commit_is_written_again(repo):
    bus = repo.open()
    bus.send()
    first = bus.snapshot()
    shutil.rmtree(repo.folder / "history")
    assert bus.snapshot() == first


def test_a_long_log_is_split(site, monkeypatch):
    monkeypatch.setattr(segments, "MAX_SEGMENT_BYTES", 1000)
    site.open().send_many([{}] * 20)
    files = site.open().snapshot().files
    assert max(Path(path).stat().st_size for path in files) <= 1000
    assert recorded(site) == site.exported()


def test_a_merge_can_commit_the_history(repo):
    repo.configure("history.on_merge = true")
    repo.approved("job")
    repo.open().merge("job")
    assert recorded(repo) == repo.exported()
    assert repo.git("status", "--porcelain", ".worker-state/history") == ""
