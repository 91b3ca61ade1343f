"""The real code of earlier releases, taken from git's history, to run beside today's."""

import fcntl
import io
import subprocess
import tarfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from benchmarks.rig.cluster import run

COMMITS = {"0.1": "a50c5dc", "0.2": "612522f"}
CHECKOUT = Path(__file__).parents[2]


class Release:
    """One release, unpacked and compiled once in `folder`, which several workers may share."""

    def __init__(self, version, folder):
        folder = Path(folder, version)
        folder.mkdir(parents=True, exist_ok=True)
        self.version = version
        self.env = {
            "PYTHONPATH": str(folder / "service"),
            "NUMBA_CACHE_DIR": str(folder / "kernels"),
        }
        with open(folder / "lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / "ready").exists():
                self._unpack_and_compile(COMMITS[version], folder)
                (folder / "ready").touch()

    def _unpack_and_compile(self, commit, folder):
        command = ["git", "archive", commit, "service"]
        archive = subprocess.run(command, cwd=CHECKOUT, capture_output=True)
        if archive.returncode:
            pytest.skip(f"no commit {commit} in this copy's git history")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        compiled = self.run("compile")
        assert compiled.returncode == 0, compiled.stderr
        assert any((folder / "kernels").rglob("*.nbi")), "the release's kernels were not cached"
        assert "--database" not in self.run("track", "--help").stdout, "this is today's code"

    def run(self, *arguments, **options):
        """Run one of this release's commands to its end."""
        return run(*arguments, env=self.env, **options)

    @contextmanager
    def starting_in(self, cluster):
        """Make the processes that the cluster starts inside this block run this release."""
        before, cluster.env = cluster.env, cluster.env | self.env
        try:
            yield
        finally:
            cluster.env = before
