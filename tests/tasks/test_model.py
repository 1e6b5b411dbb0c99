"""Leases, the queue and the lifecycle, against a model that knows nothing of tables."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from hypothesis.stateful import run_state_machine_as_test as run

from agentbus import RefusedError
from tests.support import FakeClock, Site

LEASE, BACKOFF, ATTEMPTS = 60, 2, 2
ENDED = ("COMPLETED", "FAILED", "CANCELLED")
workers = st.sampled_from(["w1", "w2"])
picks = st.integers(0, 20)


@dataclass
class Modelled:
    name: str
    priority: int
    after: list
    key: str | None
    review: bool
    state: str = "QUEUED"
    worker: str | None = None
    token: int | None = None
    until: int = 0
    attempts: int = 0
    not_before: int = 0


class Machine(RuleBasedStateMachine):
    def __init__(self, open_site):
        super().__init__()
        self.site = open_site()
        self.owner = self.site.open()
        self.buses = {name: self.site.open(name) for name in ("w1", "w2")}
        self.now = 0
        self.tasks = []
        self.grants = []  # every (task, worker, token) ever given out

    def teardown(self):
        self.site.close()

    def pick(self, among, number):
        return among[number % len(among)]

    def expect(self, allowed, action):
        if allowed:
            action()
        else:
            with pytest.raises(RefusedError):
                action()
        return allowed

    def requeue(self, task):
        task.state, task.worker, task.token = "QUEUED", None, None

    def key_is_busy(self, task):
        mates = [each for each in self.tasks if task.key and each.key == task.key]
        return any(each.state == "WORKING" and each is not task for each in mates)

    def is_ready(self, task):
        earlier = self.tasks[: self.tasks.index(task)]
        return (
            task.state == "QUEUED"
            and task.not_before <= self.now
            and all(each.state == "COMPLETED" for each in task.after)
            and not self.key_is_busy(task)
            and not any(task.key and (e.key, e.state) == (task.key, "QUEUED") for e in earlier)
        )

    @precondition(lambda self: len(self.tasks) < 6)
    @rule(
        priority=st.integers(0, 1),
        after=st.lists(picks, max_size=1),
        key=st.sampled_from([None, "k"]),
        review=st.booleans(),
    )
    def add(self, priority, after, key, review):
        after = [self.pick(self.tasks, each) for each in after if self.tasks]
        task = Modelled(f"t{len(self.tasks)}", priority, after, key, review)
        names = [each.name for each in after]
        self.owner.add(
            task.name, priority=priority, after=names, key=key, review=review, max_attempts=ATTEMPTS
        )
        self.tasks.append(task)

    @rule(seconds=st.sampled_from([2, 59, 60]))
    def time_passes(self, seconds):
        self.now += seconds
        self.site.clock.advance(seconds)

    @rule(worker=workers)
    def take(self, worker):
        for task in self.tasks:
            if task.state == "WORKING" and task.until <= self.now:
                if task.attempts >= ATTEMPTS:
                    task.state = "FAILED"
                else:
                    self.requeue(task)
                    task.not_before = self.now + BACKOFF
        best = max(filter(self.is_ready, self.tasks), key=lambda each: each.priority, default=None)
        taken = self.buses[worker].next(lease=LEASE)
        assert (taken and taken.name) == (best and best.name)
        if best:
            assert all(taken.token > token for _, _, token in self.grants)
            best.state, best.worker, best.token = "WORKING", worker, taken.token
            best.until, best.attempts = self.now + LEASE, best.attempts + 1
            self.grants.append((best, worker, taken.token))

    @precondition(lambda self: self.grants)
    @rule(number=picks)
    def renew(self, number):
        task, worker, token = self.pick(self.grants, number)
        holds = task.token == token and task.state not in ENDED
        if self.expect(holds, lambda: self.buses[worker].renew(task.name, token)):
            task.until = self.now + LEASE

    @precondition(lambda self: self.grants)
    @rule(number=picks)
    def done(self, number):
        task, worker, token = self.pick(self.grants, number)
        repeat = task.state == "COMPLETED" and not task.review
        holds = task.token == token and (task.state not in ENDED or repeat)
        if self.expect(holds, lambda: self.buses[worker].done(task.name, token=token)):
            task.until = self.now + LEASE
            if task.state == "WORKING":
                task.state = "IN_REVIEW" if task.review else "COMPLETED"

    @precondition(lambda self: self.tasks)
    @rule(number=picks)
    def approve_and_merge(self, number):
        task = self.pick(self.tasks, number)
        if self.expect(task.state == "IN_REVIEW", lambda: self.owner.approve(task.name)):
            self.owner.merge(task.name)
            task.state = "COMPLETED"

    @precondition(lambda self: any(each.state == "IN_REVIEW" for each in self.tasks))
    @rule(number=picks)
    def request_changes(self, number):
        task = self.pick([each for each in self.tasks if each.state == "IN_REVIEW"], number)
        self.owner.request_changes(task.name, "again")
        task.state, task.attempts = "WORKING", 0
        if task.until <= self.now or self.key_is_busy(task):
            self.requeue(task)

    @precondition(lambda self: self.grants)
    @rule(number=picks)
    def cancel_or_retry(self, number):
        task = self.pick(self.tasks, number)
        if task.state in ("FAILED", "CANCELLED"):
            self.owner.retry(task.name)
            self.requeue(task)
            task.attempts = task.not_before = 0
        elif self.expect(task.state != "COMPLETED", lambda: self.owner.cancel(task.name)):
            task.state = "CANCELLED"

    @invariant()
    def the_bus_agrees(self):
        rows = self.owner.status()
        assert [(row.task.state, row.task.worker, row.task.attempts) for row in rows] == [
            (each.state, each.worker, each.attempts) for each in self.tasks
        ]
        for row, task in zip(rows, self.tasks, strict=True):
            assert task.state != "QUEUED" or bool(row.waits_for) != self.is_ready(task)
        held = {
            each.name: each.token for each in self.tasks if each.state not in (*ENDED, "QUEUED")
        }
        assert {each.key: each.token for each in self.owner.claims()} == held


def test_the_bus_behaves_as_the_model_does(tmp_path):
    def open_site():
        return Site(Path(tempfile.mkdtemp(dir=tmp_path)), FakeClock()).init()

    run(lambda: Machine(open_site), settings=settings(max_examples=60, stateful_step_count=60))
