"""Runs a deployment's parts as child processes, restarts those that die, and stops them all."""

import asyncio
import json
import logging
import os
import signal
import sys
import time
from contextlib import suppress

from safemargin.errors import SetupError
from safemargin.local.broker import READY
from safemargin.local.children import die_with_parent
from safemargin.local.deployment import BROKER, Deployment, Part
from safemargin.local.outages import OutagePager
from safemargin.local.restarts import RestartPolicy
from safemargin.local.settings_file import UpSettings, with_key_names
from safemargin.settings import FILE_VALUES_VARIABLE
from safemargin.stream.supervisor import cancel, first_of, pause

log = logging.getLogger(__name__)

STOP_TIMEOUT_S = 40  # A part that has not ended this long after SIGTERM is killed.
_BROKER_HEAD_START_S = 60
_ERROR_PREFIX = "safemargin: "  # A command starts its last line with this when its setup is wrong.


async def run(deployment: Deployment, pager: OutagePager, stop: asyncio.Event) -> None:
    """Keep the parts running until `stop` is set. Raise `SetupError` if none can run."""
    log.info("Starting %s.", ", ".join(part.name for part in deployment.parts))
    runners = [PartRunner(part, deployment.settings, pager) for part in deployment.parts]
    broker = next((runner for runner in runners if runner.part.name == BROKER), None)
    others = [runner for runner in runners if runner is not broker]

    async def run_then_stop() -> None:
        try:
            await first_of(_keep_running(broker, others), stop.wait())
        finally:
            # The broker goes last, so that the others can commit their work and leave their groups.
            await asyncio.gather(*(runner.stop() for runner in others))
            if broker:
                await broker.stop()

    await first_of(run_then_stop(), pager.run())
    log.info("Stopped.")


async def _keep_running(broker: "PartRunner | None", others: list["PartRunner"]) -> None:
    """Start the broker and then the others. Raise `SetupError` once nothing can run."""

    async def run_broker(broker: PartRunner) -> None:
        await broker.keep_running()
        if not broker.has_been_ready.is_set():
            # Its port may belong to some other broker, which the parts must not use by accident.
            raise SetupError(f"the broker cannot start: {broker.setup_error}")

    async def run_others() -> None:
        if broker:
            await pause(broker.has_been_ready, _BROKER_HEAD_START_S)
        await asyncio.gather(*(runner.keep_running() for runner in others))

    jobs = [run_others(), *([run_broker(broker)] if broker else [])]
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.gather(*tasks)
    finally:
        await cancel(*tasks)
    raise SetupError("every part has stopped; the lines above say why")


class PartRunner:
    """Runs one part's process, copies its log to ours, and starts it again when it dies."""

    def __init__(self, part: Part, settings: UpSettings, pager: OutagePager) -> None:
        self.part, self._pager, self._log_format = part, pager, settings.log_format
        self._policy = RestartPolicy(settings.fault_after_s)
        self._process: asyncio.subprocess.Process | None = None
        self._copying: asyncio.Task[None] | None = None
        self._stable_timer: asyncio.TimerHandle | None = None
        self.has_been_ready = asyncio.Event()
        self.setup_error = "its log says why"

    async def keep_running(self) -> None:
        """Run the part again and again. Return only if it needs the user to put something right."""
        name = self.part.name
        while True:
            status, how = await self._run_once()
            pause_s, should_page = self._policy.on_exit(status, time.monotonic())
            if pause_s is None:
                text = (
                    f"{name} has stopped ({self.setup_error}). Fix that, and restart safemargin up."
                )
                self._pager.report_stopped(name, text, is_final=True)
                return
            log.warning("%s %s. It starts again in %g s.", name, how, pause_s)
            if should_page:
                text = f"{name} does not stay up. It {how}. Restarts go on, and the log has more."
                self._pager.report_stopped(name, text, is_final=False)
            await asyncio.sleep(pause_s)

    async def stop(self) -> None:
        """Ask the part to end, and kill it if it takes too long."""
        if self._process and self._copying:
            with suppress(ProcessLookupError):
                self._process.terminate()
            if (await asyncio.wait([self._copying], timeout=STOP_TIMEOUT_S))[1]:
                log.warning(
                    "%s did not stop in %d s, and is killed.", self.part.name, STOP_TIMEOUT_S
                )
                self._process.kill()
            await self._process.wait()

    async def _run_once(self) -> tuple[int, str]:
        """Run the part until it ends. Return its exit status, and the same in words."""
        env = os.environ | {
            FILE_VALUES_VARIABLE: json.dumps(self.part.values, default=str),
            "SAFEMARGIN_LOG_FORMAT": self._log_format,
        }
        try:
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "safemargin", *self.part.arguments),
                stdin=asyncio.subprocess.DEVNULL,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.STDOUT,
                env=env,
                start_new_session=True,  # Ctrl-C then reaches only us, and we stop parts in order.
                preexec_fn=die_with_parent(),
            )
        except OSError as error:
            return 1, f"could not be started ({error.strerror})"
        log.info("Started %s as process %d.", self.part.name, self._process.pid)
        assert self._process.stdout
        self._copying = asyncio.create_task(self._copy_log(self._process.stdout))
        if self.part.name != BROKER:  # The broker can take minutes to fail, so it must say so.
            self._on_ready()
        try:
            status = await self._process.wait()
            await asyncio.wait([self._copying])
        finally:
            if self._stable_timer:
                self._stable_timer.cancel()
        if status < 0:
            return status, f"was ended by signal {-status} ({signal.strsignal(-status)})"
        return status, f"exited with status {status}"

    async def _copy_log(self, output: asyncio.StreamReader) -> None:
        while not output.at_eof():
            try:
                line = (await output.readline()).decode(errors="replace").rstrip()
            except ValueError:
                line = "(A line was too long to copy.)"
            if line.startswith(_ERROR_PREFIX):
                self.setup_error = with_key_names(line.removeprefix(_ERROR_PREFIX).rstrip("."))
            elif self.part.name == BROKER and READY in line:
                self._on_ready()
            if line:
                with suppress(OSError):  # A full disk or a closed terminal must not stop the parts.
                    print(self._labelled(line), file=sys.stderr, flush=True)

    def _labelled(self, line: str) -> str:
        """Add the part's name to a line of its log."""
        if self._log_format == "text":
            return f"{self.part.name} | {line}"
        try:
            return json.dumps({"part": self.part.name} | json.loads(line))
        except (ValueError, TypeError):
            return json.dumps({"part": self.part.name, "message": line})

    def _on_ready(self) -> None:
        self.has_been_ready.set()
        loop = asyncio.get_running_loop()
        self._stable_timer = loop.call_later(self._policy.stable_s, self._on_stable)

    def _on_stable(self) -> None:
        self._policy.on_stable()
        self._pager.report_stable(self.part.name)
