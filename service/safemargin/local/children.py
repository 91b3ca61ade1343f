"""Starts and stops child processes that do not outlive this one."""

import ctypes
import os
import random
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

_PR_SET_PDEATHSIG = 1
# The system gives higher ports to outgoing connections, which could take one before its server.
_SERVER_PORTS = range(10_000, 32_768)


def free_port() -> int:
    """Return a loopback port that nothing uses at this moment."""
    for port in random.SystemRandom().sample(_SERVER_PORTS, 100):
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError("found no free port on 127.0.0.1")


def die_with_parent() -> Callable[[], None] | None:
    """Return a `preexec_fn` that has Linux kill the child when we end, even by SIGKILL."""
    if sys.platform != "linux":
        return None
    prctl, parent = ctypes.CDLL(None).prctl, os.getpid()

    def arrange() -> None:
        prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:  # We ended just before that call.
            os._exit(1)

    return arrange


def spawn(
    command: Sequence[str | Path], log_file: Path, env: Mapping[str, str] | None = None
) -> "subprocess.Popen[bytes]":
    """Start a child that appends its output to `log_file`.

    Call this from the main thread, because Linux kills the child when the calling thread ends.
    """
    with log_file.open("ab") as output:
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=env,
            start_new_session=True,  # Ctrl-C then reaches only us, and we stop them in order.
            preexec_fn=die_with_parent(),
        )


def end(*children: "subprocess.Popen[bytes]") -> None:
    """Send the children SIGTERM, and kill any that has not ended 30 s later."""
    for child in children:
        child.terminate()
    for child in children:
        try:
            child.wait(30)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()


def last_error_line(log_file: Path) -> str:
    """Return the line of a dead child's log that most likely says why it died."""
    lines = log_file.read_text(errors="replace").splitlines()[-200:]
    telling = [
        line for line in lines if ("Exception" in line or "rror" in line) and line[0] != "\t"
    ]
    return (telling or lines or ["it said nothing"])[-1].strip()
