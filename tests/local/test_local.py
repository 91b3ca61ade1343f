"""The `broker` and `demo` commands start, work and leave nothing running."""

import asyncio
import os
import re
import shutil
import socket
from pathlib import Path

import pytest

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import COMMAND, Cluster, run, until
from safemargin.local.children import end, free_port, spawn


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def processes_mentioning(folder):
    found = []
    for entry in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            found += [entry] * (str(folder).encode() in entry.read_bytes())
        except OSError:
            continue
    return found


async def test_the_broker_keeps_its_data_over_a_restart_and_leaves_no_jvm(java_and_kafka, tmp_path):
    port = free_port()
    cluster, arguments = (
        Cluster(f"127.0.0.1:{port}", tmp_path),
        ["--port", str(port), "--data-dir", tmp_path / "data dir é"],
    )
    for turn in range(2):
        log = tmp_path / f"{turn}.log"
        child = spawn([*COMMAND, "broker", *arguments], log)
        try:
            await until(lambda log=log: "is ready" in log.read_text())
            await cluster.create("cdm")
            await cluster.send([f"record {turn}"])
            assert len(await cluster.records("cdm")) == turn + 1
            assert "in use" in (await asyncio.to_thread(run, "broker", *arguments)).stderr
        finally:
            end(child)
        assert child.returncode == 0
        assert not is_listening(port)
        assert not processes_mentioning(tmp_path)


def test_a_missing_java_or_maven_gives_the_line_that_installs_it(java_and_kafka, tmp_path):
    env = {
        "PATH": str(tmp_path),
        "JAVA_HOME": "",
        "KAFKA_HOME": "",
        "XDG_CACHE_HOME": str(tmp_path),
    }
    arguments = "broker", "--port", free_port(), "--data-dir", tmp_path
    assert re.search(
        "needs Java 17.* install (default-jre|openjdk)", run(*arguments, env=env).stderr
    )
    os.symlink(shutil.which("java"), tmp_path / "java")
    assert re.search("needs Maven.* install maven", run(*arguments, env=env).stderr)


def test_without_a_broker_the_demo_says_why_and_assesses_the_same_cdms(tmp_path):
    done = run("demo", "--count", 12, env={"PATH": str(tmp_path), "JAVA_HOME": ""})
    assert (done.returncode, "Java" in done.stderr, "12 assessed" in done.stdout) == (0, True, True)
    assert "along the curved orbits:     concern" in done.stdout
    assert "after the best burn  clear" in done.stdout


@pytest.mark.usefixtures("java_and_kafka")
def test_the_demo_takes_the_users_own_cdms_and_leaves_nothing_running(tmp_path):
    (tmp_path / "own.cdm").write_text(kvn(crossing(50), crossing(SAT1_X="?")))
    (tmp_path / "tmp").mkdir()
    done = run("demo", tmp_path / "own.cdm", env={"TMPDIR": str(tmp_path / "tmp")})
    assert done.returncode == 0, done.stderr
    for words in ("ONE (1001) × TWO (2002)", "OBJECT1 X is '?'", "1 concern", "a second"):
        assert words in done.stdout
    ports = re.findall(r"127\.0\.0\.1:(\d+)", done.stdout + done.stderr)
    assert len(ports) >= 2
    assert not any(is_listening(int(port)) for port in ports)
    assert not processes_mentioning(tmp_path)
    assert not list((tmp_path / "tmp").glob("safemargin*"))
