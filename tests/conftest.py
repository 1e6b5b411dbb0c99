import gc
import os
import signal
import sys
import tempfile
from contextlib import closing

import psycopg
import pytest
from hypothesis import HealthCheck, settings

from agentbus import Outbox
from scripts import postgres

pytest.register_assert_rewrite("tests.support")

from tests import repeating  # noqa: E402
from tests.fork_server import ForkServer  # noqa: E402
from tests.hub import Hub  # noqa: E402
from tests.support import PATIENCE, FakeClock, Site  # noqa: E402
from tests.templates import Templates  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")
repeating.install()

_GIVEN_URI = os.environ.get("AGENTBUS_TEST_DB_URI")
# No test cuts the power, so none needs to wait for a disk.
_MEMORY_FOLDER = "/dev/shm"
_GIT_CONFIG = """
[user]
name = test
email = test@example.invalid
# Otherwise every commit and merge starts one more process, which finds nothing to do.
[maintenance]
auto = false
"""
_NOT_INHERITED = (
    "AGENTBUS_",
    "API_BASE",
    "CLAUDE",
    "CODEX_",
    "GEMINI_",
    "GIT_",
    "STATE",
    "PYTHONDONTWRITEBYTECODE",
    "PYTHONUNBUFFERED",
)


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """No test sees the developer's bus, git settings, coding clients or checkout."""
    for name in [name for name in os.environ if name.startswith(_NOT_INHERITED)]:
        monkeypatch.delenv(name)
    config = tmp_path / "gitconfig"
    config.write_text(_GIT_CONFIG)
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(config))
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")
    for name in ("CLAUDE_CONFIG_DIR", "CODEX_HOME", "GEMINI_CLI_HOME"):
        monkeypatch.setenv(name, str(tmp_path / name.lower()))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def _fork_server(pytestconfig):
    env = {name: value for name, value in os.environ.items() if not name.startswith(_NOT_INHERITED)}
    with ForkServer(env) as server:
        Site.fork_server = None if pytestconfig.getoption("cold") else server
        yield


@pytest.fixture
def clock():
    return FakeClock()


def pytest_addoption(parser):
    parser.addoption(
        "--cold", action="store_true", help="Start a new interpreter for every command."
    )


def pytest_configure():
    if "TMPDIR" not in os.environ and _can_hold_the_tests(_MEMORY_FOLDER):
        os.environ["TMPDIR"] = tempfile.tempdir = _MEMORY_FOLDER
    # A shell's `&` makes us ignore SIGINT. Processes that tests interrupt must not inherit that.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _can_hold_the_tests(folder):
    """Return whether the folder has room and runs scripts. In a container it often does neither."""
    if sys.platform != "linux" or not os.access(folder, os.W_OK):
        return False
    found = os.statvfs(folder)
    return found.f_bavail * found.f_frsize > 2 << 30 and not found.f_flag & os.ST_NOEXEC


def pytest_sessionstart():
    """Fail once, since the traceback of every test would show the URI with its password."""
    if _GIVEN_URI:
        try:
            psycopg.connect(_GIVEN_URI, connect_timeout=PATIENCE).close()
        except psycopg.Error as error:
            # The error for a malformed URI quotes it.
            why = error if isinstance(error, psycopg.OperationalError) else "It is malformed."
            raise pytest.UsageError(f"Correct or unset AGENTBUS_TEST_DB_URI. {why}") from None


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Tests often wait for a process, so one more than the cores. Each starts a PostgreSQL."""
    return min((os.cpu_count() or 1) + 1, 8)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector from searching the imported modules again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that no core is idle while the last one ends."""
    items.sort(key=lambda item: item.get_closest_marker("long") is None)


def pytest_generate_tests(metafunc):
    """Whatever uses a bus runs on both engines. The outbox is in SQLite on either."""
    if "engine" in metafunc.fixturenames:
        only = metafunc.definition.get_closest_marker("engine")
        usual = ("sqlite",) if "hub" in metafunc.fixturenames else ("sqlite", "postgres")
        metafunc.parametrize("engine", only.args if only else usual)


@pytest.fixture(scope="session")
def database_uri():
    if _GIVEN_URI:
        yield _GIVEN_URI
    else:
        with postgres.running(fsync="off", autovacuum="off") as server:
            yield f"{server.uri}&connect_timeout={PATIENCE}"


@pytest.fixture
def schema(database_uri, monkeypatch):
    """Name a schema for this test alone. A scratch server's schemas go when the server does."""
    name = f"test_{os.urandom(6).hex()}"
    monkeypatch.setenv("AGENTBUS_DB_SCHEMA", name)
    yield name
    if _GIVEN_URI:
        with psycopg.connect(database_uri, autocommit=True) as connection:
            connection.execute(f"DROP SCHEMA IF EXISTS {name} CASCADE")


@pytest.fixture
def empty(tmp_path, clock, monkeypatch, engine, request):
    """A folder with no bus yet."""
    if engine == "postgres":
        request.getfixturevalue("schema")
        monkeypatch.setenv("AGENTBUS_DB_URI", request.getfixturevalue("database_uri"))
    with Site(tmp_path.resolve() / "project", clock) as site:
        monkeypatch.chdir(site.root)
        yield site


@pytest.fixture(scope="session")
def _templates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("templates")
    with closing(Templates(folder, reuse_schemas=not _GIVEN_URI)) as templates:
        yield templates


@pytest.fixture
def site(empty, _templates):
    """A bus outside git."""
    return _templates.fill(empty, repository=False)


@pytest.fixture
def repo(empty, _templates):
    """A bus in a git repository, with its settings committed."""
    return _templates.fill(empty, repository=True)


@pytest.fixture
def hub():
    hub = Hub()
    hub.start()
    yield hub
    hub.close()


@pytest.fixture
def outbox(site, hub, monkeypatch):
    monkeypatch.setenv("AGENTBUS_UPSTREAM", hub.url)
    opened = Outbox.open(site.folder, "author", clock=site.clock, on_warning=site.warnings.append)
    return site.enter_context(opened)
