"""Runs the demo's broker, feed, service, agents and tracker as separate processes on free ports."""

import asyncio
import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import aiohttp

from safemargin import planning
from safemargin.assessment import Assessment, Policy
from safemargin.cdm import ReadResult, Rejection
from safemargin.errors import SetupError
from safemargin.local import operators
from safemargin.local.broker import Broker
from safemargin.local.children import end, free_port, last_error_line, spawn
from safemargin.local.fleets import FLEETS
from safemargin.local.generator import SampleCdm
from safemargin.private.agent.workload import warm_up_sessions
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import connect
from safemargin.stream.kafka.settings import KafkaSettings
from safemargin.stream.supervisor import first_of
from safemargin.stream.watch import watch
from safemargin.tracking import tracker
from safemargin.tracking.conjunction import Status
from safemargin.users import add_user

log = logging.getLogger(__name__)

_TIMEOUT_S = 180
# The demo has its own broker and receivers, whatever the environment says about real ones.
_POLICY_VARIABLES = {f"SAFEMARGIN_{name.upper()}" for name in Policy.model_fields}
_QUICK_FEED = {"SAFEMARGIN_FEED_INTERVAL_S": "0.2", "SAFEMARGIN_FEED_SETTLE_S": "0"}

Show = Callable[[Assessment | Rejection], None]


class NoBroker(SetupError):
    """Kafka cannot be started here, so the demo must do without it."""


class Demo:
    """The demo's processes, which keep their files and logs in one temporary folder."""

    def __init__(self, folder: Path, samples: list[SampleCdm]) -> None:
        """Prepare a demo. With `samples`, their made-up operators will also run agents."""
        self._folder, self._samples = folder, samples
        self.inbox = folder / "inbox"
        self.token = add_user(folder / "users.toml", "demo")  # It lets a visitor act on the board.
        self.broker = Broker(folder / "kafka", free_port())
        self._settings = KafkaSettings.exactly(bootstrap=self.broker.bootstrap)
        self._children: dict[str, subprocess.Popen[bytes]] = {}
        self._ports: dict[str, int] = {}

    def url(self, name: str) -> str:
        """Return the address of a process's HTTP server."""
        return f"http://127.0.0.1:{self._ports[name]}/"

    async def start(self) -> None:
        """Start every process and wait until it is ready. Raise `NoBroker` without Kafka."""
        log.info("Starting Apache Kafka on %s.", self.broker.bootstrap)
        try:
            await self.broker.start()
        except SetupError as error:
            raise NoBroker(str(error)) from None
        await asyncio.to_thread(warm_up_sessions)  # Compile once, and not in each process.
        if self._samples:
            await asyncio.to_thread(planning.warm_up)
        private = self._start_agents() if self._samples else []
        self.inbox.mkdir()
        self._spawn("feed", "--metrics-port", "feed", "folder", str(self.inbox))
        self._spawn("serve", "--metrics-port", "serve", *private)
        self._spawn("track", "--http-port", "track", f"--users-file={self._folder}/users.toml")
        agents = f", {len(FLEETS)} operators' agents" if self._samples else ""
        log.info("Starting a feed from a folder, the service%s and the board.", agents)
        await first_of(self._until_ready(), self.raise_if_any_stops())

    def stop(self) -> None:
        end(*self._children.values())
        self.broker.stop()

    async def raise_if_any_stops(self) -> None:
        """Wait until one of the processes dies, and raise `SetupError` with the cause."""
        while True:
            self.broker.check()
            for name, child in self._children.items():
                if child.poll() is not None:
                    raise SetupError(f"{name} stopped: {last_error_line(self._log_of(name))}")
            await asyncio.sleep(0.2)

    async def send_and_await_alerts(self, readings: Iterable[ReadResult], show: Show) -> float:
        """Hand the CDMs to the feed, and wait until each has had all its alerts.

        Return the seconds from their arrival in the folder to the last public alert.
        """
        staging, alerts = self._folder / "staging", 0
        cdms, rejections = await asyncio.to_thread(_write_files, readings, staging)
        expected = cdms + sum(bool(message.operators) for message in self._samples)
        for rejection in rejections:
            show(rejection)
        staging.rename(self.inbox / "demo")
        started = last_alert_at = public_at = time.monotonic()

        def on_alert(alert: Assessment) -> None:
            nonlocal alerts, last_alert_at, public_at
            alerts, last_alert_at = alerts + 1, time.monotonic()
            if alert.mode == "centralized":
                public_at = last_alert_at
            show(alert)

        async def until_all_arrive() -> None:
            while alerts < expected:
                if time.monotonic() - last_alert_at > _TIMEOUT_S:
                    raise SetupError(f"the alerts stopped after {alerts} of {expected}")
                await asyncio.sleep(0.05)

        never = asyncio.Event()
        watching = watch(self._settings, never, on_alert, from_beginning=True, announce=False)
        await first_of(until_all_arrive(), watching, self.raise_if_any_stops())
        return public_at - started

    async def urgent_passes(self) -> list[Status]:
        """Wait until the tracker has read every alert, and return its `act` and `prepare`."""
        await first_of(self._until_tracked(), self.raise_if_any_stops())
        address = f"{self.url('track')}api/conjunctions?priority=act,prepare"
        async with (
            aiohttp.ClientSession(raise_for_status=True) as http,
            http.get(address) as answer,
        ):
            return [Status.model_validate(status) for status in await answer.json()]

    async def _until_tracked(self) -> None:
        deadline = time.monotonic() + _TIMEOUT_S
        async with connect(self._settings) as connection:
            while time.monotonic() < deadline:
                # The reader starts where the tracker has committed, and does not join its group.
                async with connection.topic_reader(topics.ALERTS, group=tracker.GROUP) as reader:
                    if reader.has_reached(await reader.end_offsets()):
                        return
                await asyncio.sleep(0.2)
        raise SetupError(f"the tracker has not read all the alerts after {_TIMEOUT_S} s")

    def _start_agents(self) -> list[str]:
        """Start the made-up operators' agents, and return the flags that the service needs."""
        folder = self._folder
        operators.set_up(folder)
        operators.add_records(folder, self._samples)
        for name in FLEETS:
            self._spawn(name, "--metrics-port", "agent", *operators.agent_arguments(folder, name))
        return [f"--registry={folder}/registry.toml", f"--key={folder}/service.key"]

    def _spawn(self, name: str, port_flag: str, *arguments: str) -> None:
        """Start a `safemargin` command, and give it a free port with `port_flag`."""
        self._ports[name] = free_port()
        env = _QUICK_FEED | {
            k: v
            for k, v in os.environ.items()
            if not k.upper().startswith("SAFEMARGIN_") or k in _POLICY_VARIABLES
        }
        env["XDG_DATA_HOME"] = str(self._folder)  # The user's own database is left alone.
        where = [f"--bootstrap={self.broker.bootstrap}", f"{port_flag}={self._ports[name]}"]
        command = [sys.executable, "-m", "safemargin", *arguments, *where]
        self._children[name] = spawn(command, self._log_of(name), env)

    def _log_of(self, name: str) -> Path:
        return self._folder / f"{name}.log"

    async def _until_ready(self) -> None:
        deadline = time.monotonic() + _TIMEOUT_S
        async with aiohttp.ClientSession() as http:
            for name in self._ports:
                while not await _is_ready(http, self.url(name)):
                    if time.monotonic() > deadline:
                        why = last_error_line(self._log_of(name))
                        raise SetupError(f"{name} is not ready: {why}")
                    await asyncio.sleep(0.1)


def _write_files(readings: Iterable[ReadResult], folder: Path) -> tuple[int, list[Rejection]]:
    """Write each message to a file. Return the number of sound CDMs, and the others' rejections."""
    folder.mkdir()
    cdms, rejections = 0, []
    for number, (outcome, raw) in enumerate(readings):
        if isinstance(outcome, Rejection):
            rejections.append(outcome)
        else:
            cdms += 1
        if raw:
            (file := folder / f"{number:09}.cdm").write_bytes(raw)
            os.utime(file, (0, 0))  # The feed would wait for a recent file to be finished.
    return cdms, rejections


async def _is_ready(http: aiohttp.ClientSession, url: str) -> bool:
    try:
        async with http.get(url + "readyz") as response:
            return response.ok
    except aiohttp.ClientError:
        return False
