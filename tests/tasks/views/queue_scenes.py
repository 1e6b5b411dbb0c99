"""Put the merge queue in a given state, through the functions that a merge itself calls."""

from contextlib import contextmanager

from agentbus.tasks.merging import checks, entries


def queued(site, *names, overrides=""):
    """Approve tasks that have no branch, and ask for their merges."""
    bus = site.open()
    for name in names:
        bus.spawn(name)
        site.open(f"worker-{name}").done(name)
        task = bus.approve(name)
        with bus.session.store.transaction():
            entries.request(bus.session, task, overrides)


def defer(site, name, cause, text):
    session = site.open().session
    with session.store.transaction():
        (entry,) = (each for each in entries.approved(session) if each.name == name)
        entries.defer(session, entry, entries.Deferral(cause=cause, text=text))


@contextmanager
def checking(site, *names):
    """Start a check. The block ends as if its process were killed, with no result recorded."""
    session = site.open().session
    with checks.merge_lock(session, 5):
        checks.started(session, "main", names)
        yield
