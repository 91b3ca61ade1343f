"""As a user installs it: into a clean environment, outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from benchmarks.rig.cdms import crossing, kvn
from tests.support.tools import program
from tests.support.unattended import from_a_folder_to_a_page_whichever_part_is_killed

ROOT = Path(__file__).parents[1]


def environment():
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def call(*command, cwd, env=None, stdin=None):
    done = subprocess.run(
        command,
        cwd=cwd,
        env=environment() | (env or {}),
        input=stdin,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def installed(requirement, folder):
    call(sys.executable, "-m", "venv", "env", cwd=folder)
    call(folder / "env/bin/pip", "install", "--quiet", requirement, cwd=folder)
    return folder / "env/bin/safemargin"


def assert_the_demo_ran(output):
    assert "200 CDMs went through Kafka" in output
    assert "with the public covariances: concern" in output
    assert "with the operators' own:     clear" in output
    assert "Starting a feed from a folder" in output
    assert "with their own, sealed:      clear" in output
    assert "along the curved orbits:     concern" in output
    assert "after the best burn  clear" in output
    assert len([line for line in output.splitlines() if "ompiling" not in line]) <= 75
    assert "to act on:" in output
    assert "The board is at http://127.0.0.1:" in output


@pytest.fixture(scope="module")
def wheel_folder(java_and_kafka, tmp_path_factory):
    """A folder with the wheel installed in `env`, and its kernels compiled into `kernels`."""
    folder = tmp_path_factory.mktemp("wheel")
    call(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT, cwd=folder)
    (wheel,) = folder.glob("*.whl")
    assert "safemargin/py.typed" in zipfile.ZipFile(wheel).namelist()
    env = {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    assert "Compiling" in call(installed(wheel, folder), "compile", cwd=folder, env=env)
    return folder


async def test_from_a_wheel_a_file_reaches_a_page_whichever_part_is_killed(wheel_folder, tmp_path):
    env = environment() | {"NUMBA_CACHE_DIR": str(wheel_folder / "kernels")}
    command = [wheel_folder / "env/bin/safemargin"]
    await from_a_folder_to_a_page_whichever_part_is_killed(command, tmp_path, env)


def test_from_a_wheel_the_demo_runs_on_kernels_compiled_into_a_read_only_folder(wheel_folder):
    folder = wheel_folder
    command, env = folder / "env/bin/safemargin", {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    compiled = {path: path.stat().st_mtime_ns for path in folder.glob("kernels/*/*")}
    assert_the_demo_ran(call(command, "demo", cwd=folder, env=env))
    assert compiled == {path: path.stat().st_mtime_ns for path in folder.glob("kernels/*/*")}

    # Root ignores permissions, so the refusal that a read-only mount gives is put in by hand.
    read_only = (
        "import sys\n"
        "def refuse(event, args):\n"
        "    if event == 'open' and args[2] & 3: raise OSError(30, 'Read-only file system')\n"
        "from safemargin.cli import main\n"
        "sys.addaudithook(lambda e, a: e == 'open' and isinstance(a[0], int) or refuse(e, a))\n"
        "main()"
    )
    assess = folder / "env/bin/python", "-c", read_only, "assess", "--solver", "frank-wolfe", "-"
    output = call(*assess, cwd=folder, env=env, stdin=kvn(crossing()))
    assert ("1 clear" in output, "Compiling" in output) == (True, False)

    # A helper that the kernels inline has changed, as in an upgrade.
    with next(folder.glob("env/lib/*/site-packages/safemargin/geometry/algebra.py")).open(
        "a"
    ) as file:
        file.write("# changed\n")
    assert "Compiling" in call(*assess, cwd=folder, env=env, stdin=kvn(crossing()))


@pytest.mark.usefixtures("java_and_kafka")
def test_from_a_git_url_the_demo_runs(tmp_path):
    git, repository = program("git"), tmp_path / "repository"
    left_out = shutil.ignore_patterns(".git", ".venv", ".*_cache", "__pycache__")
    shutil.copytree(ROOT, repository, ignore=left_out)
    author = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for arguments in (
        ["init"],
        ["add", "."],
        [*author, "commit", "--no-gpg-sign", "-m", "Snapshot"],
    ):
        call(git, *arguments, cwd=repository)
    # The wheel's test shows that the dependencies are enough, so they are not installed again.
    install = "pip", "install", "--no-deps", "--target", "site", f"git+{repository.as_uri()}"
    call(sys.executable, "-m", *install, cwd=tmp_path)
    env, where = {"PYTHONPATH": str(tmp_path / "site")}, "import safemargin as s; print(s.__file__)"
    assert call(sys.executable, "-c", where, cwd=tmp_path, env=env).startswith(env["PYTHONPATH"])
    assert_the_demo_ran(call(tmp_path / "site/bin/safemargin", "demo", cwd=tmp_path, env=env))
