"""The story of an unattended deployment, in which each part is killed in turn, and then all."""

import asyncio
import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import until
from safemargin.local.children import end, free_port, spawn
from tests.support.receiver import receiving


def processes_in(folder):
    """Map the id of each live process that works in the folder to its command line."""
    found = {}
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (entry / "cwd").readlink() == folder:
                found[int(entry.name)] = (entry / "cmdline").read_bytes().decode()
    return found


async def from_a_folder_to_a_page_whichever_part_is_killed(command, tmp_path, env=os.environ):
    """Run `init` and `up` through `command`, which is a list of words. It needs Java and Kafka."""
    folder, log, sent = tmp_path / "ops", tmp_path / "up.log", []
    file, env = folder / "safemargin.toml", env | {"XDG_DATA_HOME": str(tmp_path)}

    def drop_a_concern():
        sent.append(name := f"VICTIM {len(sent)}.")
        changes = {"SAT2_OBJECT_NAME": name, "SAT2_OBJECT_DESIGNATOR": str(70000 + len(sent))}
        (tmp_path / "next").write_text(kvn(crossing(5, MESSAGE_ID=str(len(sent)), **changes)))
        (tmp_path / "next").rename(folder / "inbox" / f"{len(sent)}.cdm")

    def all_are_paged():
        assert process.poll() is None
        return all(any(name in page["text"] for page in receiver.taken) for name in sent)

    def pids_of(part):
        return list(map(int, re.findall(rf"Started {part} as process (\d+)", log.read_text())))

    def run(*arguments):
        options = {"capture_output": True, "text": True, "timeout": 120}
        return subprocess.run([*command, *arguments], cwd=tmp_path, env=env, **options)

    assert (await asyncio.to_thread(run, "init", folder)).returncode == 0
    async with receiving() as receiver:
        file.write_text(
            f'port = {free_port()}\nhttp_port = {free_port()}\nwebhook = "{receiver.url}"\n'
            "webhook_interval_s = 0\ngroup_timeout_s = 2\npartitions = 1\n"
            f"{file.read_text()}interval_s = 0.2\nsettle_s = 0\n"
            '[[feeds]]\nprovider = "folder"\npath = "misspelt"\n'
        )
        process = spawn([*command, "up", file], log, env)
        try:
            drop_a_concern()
            await until(all_are_paged)
            assert "s3cr3t" not in str(processes_in(folder))
            assert "already running" in (await asyncio.to_thread(run, "up", file)).stderr

            for part in ("feed-folder-1", "serve", "track", "broker"):
                os.kill(pids_of(part)[-1], signal.SIGKILL)
                drop_a_concern()
                await until(all_are_paged)
                await until(lambda part=part: len(pids_of(part)) == 2)

            # Of all these, only the feed whose folder is missing was worth a page.
            (fault,) = [page["text"] for page in receiver.taken if page["kind"] == "fault"]
            assert re.match("FAULT: feed-folder-2 has stopped.*misspelt", fault)
            assert len(pids_of("feed-folder-2")) == 1

            assert len(processes_in(folder)) == 6  # They include Java, which is a grandchild.
            drop_a_concern()
            process.kill()
            process.wait()
            await until(lambda: not processes_in(folder), 10)
            drop_a_concern()
            process = spawn([*command, "up", file], log, env)
            await until(all_are_paged)
        finally:
            await asyncio.to_thread(end, process)
            print(log.read_text())
    assert process.returncode == 0
    assert not processes_in(folder)
    assert "s3cr3t" not in log.read_text()
