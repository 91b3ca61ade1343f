"""Runs safemargin's commands as a user would, and plays the plain Kafka client."""

import asyncio
import inspect
import json
import os
import secrets
import subprocess
import sys
import time
from contextlib import asynccontextmanager

import aiohttp
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from prometheus_client.parser import text_string_to_metric_families

from safemargin.local.children import end, free_port, spawn
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import connect
from safemargin.stream.kafka.settings import KafkaSettings

COMMAND = [sys.executable, "-m", "safemargin"]


def run(*arguments, stdin=None, env=None, timeout=300):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        input=stdin,
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        timeout=timeout,
    )


async def until(condition, seconds=180):
    """Wait for `condition` to give a true value, and return it. `seconds` only bounds a hang."""
    deadline = time.monotonic() + seconds
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        assert time.monotonic() < deadline, f"still false: {inspect.getsource(condition)}"
        await asyncio.sleep(0.05)


class Process:
    """A running safemargin command, with its log and its HTTP port."""

    def __init__(self, arguments, log_file, port, env):
        self.log_file, self.port, self.url = log_file, port, f"http://127.0.0.1:{port}"
        self.popen = spawn([*COMMAND, *map(str, arguments)], log_file, os.environ | env)

    @property
    def log(self):
        return self.log_file.read_text()

    async def get(self, path):
        try:
            async with aiohttp.ClientSession() as http, http.get(self.url + path) as response:
                return response.status, await response.text()
        except aiohttp.ClientError:
            return None, ""

    async def json(self, path):
        status, text = await self.get(path)
        assert status == 200, text
        return json.loads(text)

    async def is_ready(self):
        assert self.popen.poll() is None, self.log
        return (await self.get("/readyz"))[0] == 200

    async def ready(self):
        await until(self.is_ready)
        return self

    async def metric(self, name, **labels):
        families = text_string_to_metric_families((await self.get("/metrics"))[1])
        samples = [s for family in families for s in family.samples if s.name == name]
        return sum(s.value for s in samples if labels.items() <= s.labels.items())

    async def reaches(self, name, least, **labels):
        async def has_reached():
            return await self.metric(name, **labels) >= least

        await until(has_reached)

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    async def terminate(self):
        self.popen.terminate()
        return await asyncio.to_thread(self.popen.wait, 60)


class Event:
    def __init__(self, record):
        self.record, self.key = record, record.key
        self.headers = {name: value.decode() for name, value in record.headers}
        self.kind, self.id = self.headers.get("ce_type"), self.headers.get("ce_id")
        self.body = json.loads(record.value) if record.value else None


class Cluster:
    """One test's own topics on a broker, and the safemargin processes that it starts."""

    def __init__(self, bootstrap, folder, partitions=3, shows_logs=True):
        self.bootstrap, self.folder, self.prefix = bootstrap, folder, f"t{secrets.token_hex(4)}"
        self.options = {
            "bootstrap": bootstrap,
            "topic_prefix": self.prefix,
            "partitions": partitions,
        }
        self.settings = KafkaSettings.exactly(**self.options)
        self.flags = ["--bootstrap", bootstrap, "--topic-prefix", self.prefix]
        # The tracker's default database is under XDG_DATA_HOME, and clusters must not share one.
        self.data_home = folder / f"data-{self.prefix}"
        self.env = {
            "SAFEMARGIN_PARTITIONS": str(partitions),
            "SAFEMARGIN_GROUP_TIMEOUT_S": "4",
            "XDG_DATA_HOME": str(self.data_home),
        }
        self._processes, self._shows_logs = [], shows_logs

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        await asyncio.to_thread(end, *(process.popen for process in self._processes))
        for process in self._processes if self._shows_logs else ():
            print(f"--- {process.log_file.name}\n{process.log[-3000:]}")

    def start(self, command, *arguments, **env):
        port = free_port()
        flag = {"serve": "--metrics-port", "agent": "--metrics-port", "track": "--http-port"}
        flag["feed"] = "--metrics-port"
        http = [flag[command], port] if command in flag else []
        log_file = self.folder / f"{command}-{len(self._processes)}.log"
        variables = self.env | {f"SAFEMARGIN_{k.upper()}": str(v) for k, v in env.items()}
        process = Process([command, *arguments, *self.flags, *http], log_file, port, variables)
        self._processes.append(process)
        return process

    async def run(self, command, *arguments, env=None, **options):
        env = {"XDG_DATA_HOME": str(self.data_home)} | (env or {})
        return await asyncio.to_thread(run, command, *self.flags, *arguments, env=env, **options)

    def topic(self, suffix):
        return f"{self.prefix}.{suffix}"

    async def create(self, *suffixes):
        known = {topic: topic for topic in vars(topics).values() if type(topic) is topics.Topic}
        async with connect(self.settings) as connection:
            await topics.ensure(connection, *(known.get(s) or topics.Topic(s) for s in suffixes))

    async def create_as(self, suffix, partitions=1, configs=None, replication=1):
        """Create a topic with settings of its own, as an administrator might beforehand."""
        topic = NewTopic(self.topic(suffix), partitions, replication, topic_configs=configs)
        async with self.admin() as admin:
            ((_, code, *why),) = (await admin.create_topics([topic])).topic_errors
        assert not code, why

        async def is_known():
            return suffix in await self.topics()

        await until(is_known)

    async def configure(self, suffix, configs):
        """Replace all of a topic's own settings, and wait until a broker has them."""
        async with self.admin() as admin:
            topic = ConfigResourceType.TOPIC, self.topic(suffix)
            await admin.alter_configs([ConfigResource(*topic, configs)])

            async def has_them():
                (response,) = await admin.describe_configs([ConfigResource(*topic)])
                entries = response.resources[0][4]
                return configs == {k: v for k, v, _, source, *_ in entries if source == 1}

            await until(has_them)

    @asynccontextmanager
    async def admin(self):
        admin = AIOKafkaAdminClient(bootstrap_servers=self.bootstrap)
        try:
            await admin.start()
            yield admin
        finally:
            await admin.close()

    async def topics(self, start=""):
        async with self.admin() as admin:
            names = await admin.list_topics()
        return [n.removeprefix(self.topic("")) for n in names if n.startswith(self.topic(start))]

    async def has_no_sessions(self):
        return not [name for name in await self.topics("session.") if name.count(".") == 1]

    async def committed(self, group):
        async with self.admin() as admin:
            offsets = await admin.list_consumer_group_offsets(self.topic(group))
        return sum(entry.offset for entry in offsets.values())

    async def send(self, values, suffix="cdm", key=None, headers=None, **options):
        options = {"max_request_size": 8 << 20, "max_batch_size": 1 << 19, **options}
        async with AIOKafkaProducer(bootstrap_servers=self.bootstrap, **options) as producer:
            encoded = (value.encode() if isinstance(value, str) else value for value in values)
            topic = self.topic(suffix)
            acks = [await producer.send(topic, v, key, headers=headers) for v in encoded]
            await asyncio.gather(*acks)

    async def records(self, suffix):
        """Return every record that the topic holds now."""
        async with self.admin() as admin:
            (topic,) = await admin.describe_topics([self.topic(suffix)])
        partitions = [TopicPartition(topic["topic"], p["partition"]) for p in topic["partitions"]]
        if not partitions:
            return []
        options = {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 20}
        async with AIOKafkaConsumer(bootstrap_servers=self.bootstrap, **options) as consumer:
            consumer.assign(partitions)
            total, records = sum((await consumer.end_offsets(partitions)).values()), []
            async with asyncio.timeout(60):
                while len(records) < total:
                    for batch in (await consumer.getmany(timeout_ms=200)).values():
                        records += batch
        return records

    async def events(self, suffix, least=0):
        async def enough():
            records = await self.records(suffix)
            return len(records) >= least and [records]

        return list(map(Event, (await until(enough))[0]))

    async def margins(self, least, mode="centralized"):
        """Return a mode's margin events, once `least` different CDMs have one."""

        async def enough():
            events = [e for e in await self.events("alerts") if e.kind == "safemargin.margin.v1"]
            events = [e for e in events if e.body["mode"] == mode]
            if len({e.body["message_id"] for e in events}) >= least:
                return [events]
            return await asyncio.sleep(0.2)

        return (await until(enough))[0]
