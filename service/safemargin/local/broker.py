"""Runs Apache Kafka as a child process: one KRaft node that listens on loopback."""

import asyncio
import base64
import fcntl
import socket
import subprocess
import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from safemargin.errors import SetupError
from safemargin.local import kafka_jars
from safemargin.local.children import end, free_port, last_error_line, spawn
from safemargin.stream.kafka.connection import connect
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.stream.kafka.settings import KafkaSettings

READY = "Apache Kafka is ready"  # `safemargin broker` logs this, and `safemargin up` waits for it.
# With this, a record is on the disk before it is acknowledged, as one node has no other copy.
FSYNC = {"log.flush.interval.messages": "1"}

_START_TIMEOUT_S = 120
_JVM_OPTIONS = (
    "-Xmx1g",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",  # Java starts sooner, and leaves the cores to the service.
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
)


class KafkaFailed(SetupError):
    """Kafka was started, but it died or never answered. Another start may succeed."""


def new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


class Broker:
    """A local Kafka node that keeps its data in `data_dir`.

    `properties` override the broker's own, and `format_options` go to its storage tool. The nodes
    of one cluster share a `cluster_id`, and list each other's `controller_port` in the property
    controller.quorum.voters.
    """

    def __init__(
        self,
        data_dir: Path,
        port: int,
        properties: Mapping[str, str] | None = None,
        format_options: Sequence[str] = (),
        cluster_id: str | None = None,
        controller_port: int | None = None,
    ) -> None:
        self.data_dir, self.port = data_dir.resolve(), port
        self.bootstrap = f"127.0.0.1:{port}"
        self.log_file = self.data_dir / "broker.log"
        self.process: subprocess.Popen[bytes] | None = None
        self._overrides, self._format_options = dict(properties or {}), format_options
        self._cluster_id, self._controller_port = cluster_id or new_cluster_id(), controller_port
        self._lock: IO[str] | None = None

    async def start(self) -> None:
        """Start the broker, and wait until it answers."""
        try:
            self._launch()
            await self._wait_until_up()
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        if self.process:
            end(self.process)
        if self._lock:
            self._lock.close()

    def check(self) -> None:
        """Raise `KafkaFailed`, with the likely cause, if the broker's process has ended."""
        if self.process and (status := self.process.poll()) is not None:
            why = f"it got signal {-status}" if status < 0 else last_error_line(self.log_file)
            raise KafkaFailed(f"Kafka stopped: {why} (see {self.log_file})")

    def _launch(self) -> None:
        java = [kafka_jars.java(), *_JVM_OPTIONS, "-cp", f"{kafka_jars.jar_folder()}/*"]
        self._claim()
        config = self.data_dir / "server.properties"
        lines = (f"{name}={_escaped(value)}\n" for name, value in self._properties().items())
        config.write_text("".join(lines))
        if not (self.data_dir / "log" / "meta.properties").exists():
            tool = [*java, "kafka.tools.StorageTool", "format", f"--cluster-id={self._cluster_id}"]
            self.process = spawn([*tool, "-c", config, *self._format_options], self.log_file)
            if self.process.wait():
                self.check()
        self.process = spawn([*java, "kafka.Kafka", config], self.log_file)

    def _claim(self) -> None:
        """Check that the port is free, and lock the data folder against a second broker."""
        try:
            socket.create_server(("127.0.0.1", self.port)).close()
        except OSError:
            raise SetupError(
                f"port {self.port} is in use; set another with --port, or in safemargin.toml"
            ) from None
        try:
            self.data_dir.mkdir(parents=True, exist_ok=True)
            self._lock = (self.data_dir / "lock").open("w")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(f"another broker is using {self.data_dir}") from None
        except OSError as error:
            raise SetupError(f"cannot write to {self.data_dir}: {error.strerror}") from None

    def _properties(self) -> dict[str, str]:
        controller = f"127.0.0.1:{self._controller_port or free_port()}"
        properties = {
            "process.roles": "broker,controller",
            "node.id": "1",
            # Static voters, unlike --standalone, let the controller's port change between runs.
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{self.bootstrap}",
            "log.dirs": str(self.data_dir / "log"),
            "auto.create.topics.enable": "false",
            "group.initial.rebalance.delay.ms": "0",
            "group.min.session.timeout.ms": "1000",
            "offsets.topic.num.partitions": "1",
            "offsets.topic.replication.factor": "1",
            "transaction.state.log.num.partitions": "1",
            "transaction.state.log.replication.factor": "1",
            "transaction.state.log.min.isr": "1",
            "share.coordinator.state.topic.replication.factor": "1",
            "share.coordinator.state.topic.min.isr": "1",
            "group.coordinator.append.linger.ms": "0",
            "controller.quorum.append.linger.ms": "0",
            "log.cleaner.dedupe.buffer.size": str(16 << 20),
        } | self._overrides
        properties["listeners"] += f",CONTROLLER://{controller}"
        return properties

    async def _wait_until_up(self) -> None:
        deadline = time.monotonic() + _START_TIMEOUT_S
        while time.monotonic() < deadline:
            self.check()
            with suppress(*BROKER_FAULTS):
                async with connect(KafkaSettings.exactly(bootstrap=self.bootstrap)) as connection:
                    await connection.admin.check_groups_can_form()
                    return
            await asyncio.sleep(0.1)
        raise KafkaFailed(f"Kafka did not start in {_START_TIMEOUT_S} s; see {self.log_file}")


def _escaped(value: str) -> str:
    """Escape a value for a properties file, which Java reads as Latin-1 with backslash escapes."""
    units = memoryview(value.encode("utf-16")).cast("H")[1:]
    return "".join(chr(u) if 32 <= u < 127 and u != 92 else f"\\u{u:04x}" for u in units)
