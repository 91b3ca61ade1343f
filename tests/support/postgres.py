"""A real PostgreSQL server on loopback, for tests and benchmarks."""

import os
import pwd
import secrets
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg

from safemargin.local.children import free_port

PASSWORD = "pg-s3cr3t"


def programs_folder():
    """Return the folder of the server's programs, which Debian keeps off the PATH, or None."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    return found and Path(found).resolve().parent


class Postgres:
    def __init__(self, folder, durable):
        self._programs, self._folder, self.port = programs_folder(), folder, free_port()
        self._options = f"-p {self.port} -h 127.0.0.1 -k '' -c fsync={'on' if durable else 'off'}"
        self._as_user = {}
        (folder / "password").write_text(PASSWORD)
        if os.geteuid() == 0:  # The server refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            self._as_user = {"user": nobody.pw_uid, "group": nobody.pw_gid}
            for path in (folder, folder / "password"):
                os.chown(path, nobody.pw_uid, nobody.pw_gid)
        login = "--username=tracker", "--pwfile=password", "--auth=scram-sha-256"
        self.run("initdb", "-D", "data", "--no-sync", "--encoding=UTF8", "--no-locale", *login)

    def run(self, program, *arguments):
        command = [self._programs / program, *arguments]
        done = subprocess.run(
            command, cwd=self._folder, capture_output=True, text=True, timeout=120, **self._as_user
        )
        assert done.returncode == 0, done.stderr

    def start(self):
        self.run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", self._options)

    def stop(self):
        """Stop the server as a crash would, so that its next start must recover."""
        if (self._folder / "data" / "postmaster.pid").exists():
            self.run("pg_ctl", "stop", "-D", "data", "-m", "immediate")

    def url(self, name):
        return f"postgresql://tracker:{PASSWORD}@127.0.0.1:{self.port}/{name}"

    def new_database(self):
        """Create an empty database, and return its URL."""
        name = f"d{secrets.token_hex(4)}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)


@contextmanager
def running_postgres(durable=False):
    # A folder of pytest's would be closed to the server's user.
    with tempfile.TemporaryDirectory(prefix="safemargin-postgres-") as folder:
        server = Postgres(Path(folder), durable)
        server.start()
        try:
            yield server
        finally:
            server.stop()
