"""Start a real pgbouncer, which listens on a Unix socket only."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from tests.support import eventually

# Debian installs it outside an ordinary user's PATH.
PROGRAM = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
# The shell ends pgbouncer when its input closes, which happens even if pytest is killed.
_RUN = '"$0" --quiet "$1" & read -r _; kill -KILL $!; wait'


@contextmanager
def running(server, mode, user="postgres", **settings):
    """Yield the URI of a pooler with these settings, in front of a server of `scripts.postgres`."""
    with tempfile.TemporaryDirectory(prefix="agentbus-pooler-") as folder:
        chosen = {"unix_socket_dir": folder, "auth_type": "any", "pool_mode": mode, **settings}
        if os.geteuid() == 0:  # pgbouncer refuses to run as root.
            shutil.chown(folder, "nobody")
            chosen["user"] = "nobody"
        config = Path(folder, "pgbouncer.ini")
        config.write_text(
            f"[databases]\npostgres = host={Path(server.socket).parent} user={user}\n"
            "[pgbouncer]\n" + "".join(f"{name} = {value}\n" for name, value in chosen.items())
        )
        argv = ["sh", "-c", _RUN, PROGRAM, config]
        with subprocess.Popen(argv, stdin=subprocess.PIPE, start_new_session=True) as shell:
            try:
                eventually(lambda: _accepts(f"{folder}/.s.PGSQL.6432"))
                yield f"postgresql://postgres@/postgres?host={quote(folder)}&port=6432"
            finally:
                shell.communicate(b"\n")  # A forked child may still hold the pipe open.


def _accepts(path):
    with socket.socket(socket.AF_UNIX) as client:
        return client.connect_ex(path) == 0
