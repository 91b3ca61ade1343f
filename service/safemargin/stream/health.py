"""Serves /healthz, /readyz and /metrics, which are the same for every long-running command."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CollectorRegistry, Gauge, ProcessCollector, disable_created_metrics
from prometheus_client.exposition import choose_encoder

from safemargin.errors import SetupError
from safemargin.stream.kafka.health import KafkaHealth

STALL_S = 300  # This is longer than all the bounded waits in one iteration of a loop.

disable_created_metrics()  # type: ignore[no-untyped-call]


class Health:
    """Holds a process's liveness, readiness and metrics.

    A process is ready when its job says so and its reads, writes and commits succeed.
    """

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self.kafka_health = KafkaHealth(self.registry)
        self.has_started = False  # The job has been ready since it last connected.
        self._not_ready: str | None = "starting"
        self._beats: dict[str, float] = {}
        ProcessCollector(namespace="safemargin", registry=self.registry)
        ready = Gauge("safemargin_ready", "1 while /readyz is true.", registry=self.registry)
        ready.set_function(lambda: self.not_ready is None)

    @property
    def not_ready(self) -> str | None:
        """The reason why the process is not ready, or None if it is ready."""
        stalled = (loop := self.stalled_loop()) and f"the {loop} loop has stalled"
        stuck = self.kafka_health.why_stuck()
        if self._not_ready and (not stuck or stuck in self._not_ready):
            return self._not_ready
        return "; ".join(filter(None, (stuck, self._not_ready))) or stalled or None

    @not_ready.setter
    def not_ready(self, why: str | None) -> None:
        self._not_ready = why
        self.has_started |= why is None

    def beat(self, loop: str) -> None:
        """Record that the named loop is alive. Each loop calls this on every iteration."""
        self._beats[loop] = time.monotonic()

    def disconnected(self, why: str) -> None:
        self._not_ready, self.has_started = why, False
        self._beats.clear()

    def stalled_loop(self) -> str | None:
        """Return the name of a loop that has not called `beat` for too long, or None."""
        return next(
            (loop for loop, at in self._beats.items() if time.monotonic() - at > STALL_S), None
        )

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/healthz", self._healthz),
            web.get("/readyz", self._readyz),
            web.get("/metrics", self._metrics),
        ]

    async def _healthz(self, request: web.Request) -> web.Response:
        if loop := self.stalled_loop():
            return web.Response(status=503, text=f"the {loop} loop has stalled\n")
        return web.Response(text="ok\n")

    async def _readyz(self, request: web.Request) -> web.Response:
        why = self.not_ready
        return web.Response(status=503 if why else 200, text=f"{why or 'ok'}\n")

    async def _metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(self.registry), headers={"Content-Type": content_type})


@asynccontextmanager
async def listening(app: web.Application, host: str, port: int | None) -> AsyncIterator[None]:
    """Serve `app` over HTTP while the block runs. With no port, nothing listens."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        if port is not None:
            try:
                await web.TCPSite(runner, host, port).start()
            except OSError as error:
                raise SetupError(f"cannot listen on {host}:{port}: {error.strerror}") from None
        yield
    finally:
        await runner.cleanup()


def health_app(health: Health) -> web.Application:
    app = web.Application()
    app.add_routes(health.routes())
    return app
