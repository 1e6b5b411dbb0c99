import os
import signal
from pathlib import Path

import psycopg
import pytest

from tests.support import PROJECT, Site, eventually, finish, is_running

OWNER = """
from scripts import postgres
with postgres.running() as server:
    print(server.uri, flush=True)
    input()
"""


@pytest.mark.parametrize("killed", [False, True])
def test_a_scratch_server_and_its_folder_go_with_their_owner(tmp_path, clock, killed):
    with Site(tmp_path, clock) as site:
        owner = site.python(OWNER, cwd=PROJECT, start_new_session=True)
        with psycopg.connect(owner.stdout.readline().decode().strip()) as connection:
            data = Path(connection.execute("SHOW data_directory").fetchone()[0])
        server = int((data / "postmaster.pid").read_text().split()[0])
        assert is_running(server)
        if killed:
            os.killpg(owner.pid, signal.SIGKILL)
        finish(owner, b"\n")
    eventually(lambda: not is_running(server) and not data.parent.exists())
