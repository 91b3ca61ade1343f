"""A real Prometheus Alertmanager on loopback, which passes its notifications to a webhook."""

import asyncio
import json
from contextlib import asynccontextmanager

import aiohttp

from benchmarks.rig.cluster import until
from safemargin.local.children import end, free_port, spawn
from tests.support.receiver import receiving
from tests.support.tools import program


class RealAlertmanager:
    def __init__(self, folder, webhook):
        self._folder, self._address = folder, f"127.0.0.1:{free_port()}"
        self.url, self.notifications = f"http://{self._address}", webhook.taken
        route = {"receiver": "test", "group_by": ["alertname", "severity"]}
        config = {
            "route": route | {"group_wait": "1s", "group_interval": "1s"},
            "receivers": [{"name": "test", "webhook_configs": [{"url": webhook.url}]}],
        }
        (folder / "alertmanager.yml").write_text(json.dumps(config))

    async def start(self):
        command = [
            program("prometheus-alertmanager", "alertmanager"),
            f"--config.file={self._folder}/alertmanager.yml",
            f"--storage.path={self._folder}/alertmanager",
            f"--web.listen-address={self._address}",
            "--cluster.listen-address=",
        ]
        self._process = spawn(command, self._folder / "alertmanager.log")

        async def answers():
            assert self._process.poll() is None, (self._folder / "alertmanager.log").read_text()
            try:
                return [await self.firing()]
            except aiohttp.ClientError:
                return None

        await until(answers)

    async def stop(self):
        await asyncio.to_thread(end, self._process)

    async def firing(self, **labels):
        async with aiohttp.ClientSession() as http, http.get(f"{self.url}/api/v2/alerts") as reply:
            return [a for a in await reply.json() if labels.items() <= a["labels"].items()]


@asynccontextmanager
async def running_alertmanager(folder):
    async with receiving() as webhook:
        server = RealAlertmanager(folder, webhook)
        try:
            await server.start()
            yield server
        finally:
            await server.stop()
