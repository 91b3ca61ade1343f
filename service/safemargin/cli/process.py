"""Sets up logging, signal handling and memory management for a command's process."""

import atexit
import gc
import json
import logging
import signal
import sys
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import TYPE_CHECKING, TypeVar

from safemargin.cli.options import LogFormat
from safemargin.cli.output import tell
from safemargin.errors import SetupError
from safemargin.text import printable

if TYPE_CHECKING:
    import asyncio

Result = TypeVar("Result")

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # These come from malloc.h.


class _Formatter(logging.Formatter):
    def __init__(self, form: LogFormat | None) -> None:
        super().__init__()
        self._form = form

    def format(self, record: logging.LogRecord) -> str:
        stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
        stamp += f".{int(record.msecs):03d}Z"
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._form is LogFormat.json:
            entry = {
                "time": stamp,
                "level": record.levelname.lower(),
                "logger": record.name,
                "message": record.getMessage(),
            }
            return json.dumps(entry | ({"exception": trace} if trace else {}))
        lead = f"{stamp} {record.levelname:7} " if self._form else ""
        indented = (f"\n    {printable(line)}" for line in trace.splitlines())
        return lead + printable(record.getMessage()) + "".join(indented)


def set_up(form: LogFormat | None = None) -> None:
    """Log to standard error, with times and levels if `form` is given and without them if not."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("safemargin").setLevel(logging.INFO)
    # aiokafka logs every retry as an error. Faults that matter reach us as exceptions.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]


def tune_garbage_collector() -> None:
    """Collect garbage rarely, since imports and batches make many objects but few cycles."""
    gc.set_threshold(100_000, 10, 10)
    atexit.register(gc.freeze)


def keep_freed_memory() -> None:
    """Stop glibc from returning large buffers, since faulting them in took a sixth of the time."""
    import ctypes

    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def run_once(work: Coroutine[None, None, Result], advice: str, status: int = 2) -> Result:
    """Run a command's one-off work with Kafka. If Kafka fails, exit with `advice` and `status`."""
    import asyncio

    from safemargin.stream.kafka.faults import BROKER_FAULTS, Unreachable

    try:
        return asyncio.run(work)
    except Unreachable as error:
        raise SetupError(f"{error}. Set --bootstrap, or run `safemargin broker`.") from None
    except BROKER_FAULTS as error:
        tell(f"safemargin: Kafka failed ({error!r}). {advice}")
        sys.exit(status)


def until_signalled(work: Callable[["asyncio.Event"], Awaitable[Result]]) -> Result:
    """Run `work`, and set its event on SIGTERM or Ctrl-C. A second signal ends the process."""
    import asyncio

    async def run() -> Result:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()

        def on_signal(number: int) -> None:
            stop.set()
            signal.signal(number, signal.SIG_DFL)

        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, on_signal, number)
        return await work(stop)

    return asyncio.run(run())
