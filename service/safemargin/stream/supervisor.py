"""Keeps a job connected: waits for the broker, and starts the job afresh after a fault."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

from safemargin.stream.health import Health
from safemargin.stream.kafka.connection import Connection, connect
from safemargin.stream.kafka.faults import BROKER_FAULTS, ReconnectNeeded, Unreachable
from safemargin.stream.kafka.lag_monitor import LagMonitor
from safemargin.stream.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

_SOON_S = 60  # A fault this soon after another shows that reconnecting is no cure.
_PROOF_S = 10  # The process is then not ready until it has gone this long without a fault.

Job = Callable[[Connection], Coroutine[Any, Any, None]]


async def supervise(settings: KafkaSettings, health: Health, stop: asyncio.Event, job: Job) -> None:
    """Run `job` until it returns, which it should once `stop` is set.

    A job resumes from its last commit, so repeating it is safe. Any error that is not the
    broker's ends the process, rather than leave it running with a dead loop.
    """
    logged, logged_at, failed_at = "", 0.0, -_SOON_S - 1.0
    while not stop.is_set():
        try:
            async with connect(settings, health.kafka_health) as connection:
                await first_of(job(connection), _monitor(connection, health, stop))
                return
        except Unreachable as error:
            why = f"Waiting for the broker: {error}."
        except BROKER_FAULTS as error:
            cause = str(error) if isinstance(error, ReconnectNeeded) else repr(error)
            why = f"Reconnecting after a Kafka fault: {cause}."
            health.kafka_health.faults.inc()
            if health.has_started:
                if time.monotonic() - failed_at < _SOON_S:
                    health.kafka_health.mark_stuck(
                        "reconnecting", None, f"faults recur: {cause}", _PROOF_S
                    )
                failed_at = time.monotonic()
        health.disconnected(why)
        if why != logged or time.monotonic() - logged_at > 60:
            log.warning("%s", why)
            logged, logged_at = why, time.monotonic()
        await pause(stop, 1)


async def _monitor(connection: Connection, health: Health, stop: asyncio.Event) -> None:
    """Check the connection each second, and raise if it must be replaced.

    This returns only on a stop that comes before the job has started, when no work is unfinished.
    """
    monitor = LagMonitor(connection)
    try:
        while health.has_started or not stop.is_set():
            await asyncio.sleep(1)
            await monitor.check()
    finally:
        health.not_ready = "closing its connections"


async def first_of(*jobs: Awaitable[object]) -> None:
    """Run the jobs until one returns or raises, then cancel the others and wait for them."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await cancel(*tasks)
    for task in done:
        if task.cancelled():  # aiokafka cancels what waits on a connection that it closes
            raise ConnectionError("a request was abandoned")
        task.result()


async def cancel(*tasks: "asyncio.Future[Any]") -> None:
    """Cancel the tasks and wait until all have ended."""
    for task in tasks:
        task.cancel()
    # Library code can swallow a cancellation, so it is repeated after the time to clean up.
    while tasks and (pending := (await asyncio.wait(tasks, timeout=15))[1]):
        for task in pending:
            task.cancel()
    for task in tasks:
        if not task.cancelled():
            task.exception()  # This keeps asyncio from logging it.


async def pause(until: asyncio.Event, seconds: float) -> None:
    """Sleep for `seconds`, or until the event is set if that is sooner."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await until.wait()
