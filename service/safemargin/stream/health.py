"""Serves /healthz, /readyz and /metrics, which are the same for every long-running command."""

import errno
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
        stuck = self.kafka_health.why_stuck()
        if self._not_ready and (not stuck or stuck in self._not_ready):
            return self._not_ready
        return "; ".join(filter(None, (stuck, self._not_ready))) or self.why_stalled()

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

    def why_stalled(self) -> str | None:
        """Name a loop that has not called `beat` for too long, or return None if there is none."""
        stalled = (loop for loop, at in self._beats.items() if time.monotonic() - at > STALL_S)
        return next((f"the {loop} loop has stalled" for loop in stalled), None)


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
                why = "that port is in use" if error.errno == errno.EADDRINUSE else error.strerror
                raise SetupError(f"cannot listen on {host}:{port}: {why}") from None
        yield
    finally:
        await runner.cleanup()


def health_app(health: Health) -> web.Application:
    """Return an application that serves /healthz, /readyz and /metrics."""

    async def probe(request: web.Request) -> web.Response:
        problem = health.not_ready if request.path == "/readyz" else health.why_stalled()
        return web.Response(status=503 if problem else 200, text=f"{problem or 'ok'}\n")

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(health.registry), headers={"Content-Type": content_type})

    app = web.Application()
    for path, handler in (("/healthz", probe), ("/readyz", probe), ("/metrics", metrics)):
        app.router.add_get(path, handler)
    return app
