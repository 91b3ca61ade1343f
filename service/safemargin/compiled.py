"""The one way in which this package calls numba."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives inf or NaN, as in numpy: a check would keep loops from vectorizing.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _cached(function: Function, nogil: bool) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function))
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return cast(Function, numba.njit(nogil=nogil, **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """Compile an entry point that releases the GIL, and keep its machine code on disk."""
    return _cached(function, nogil=True)


def short_kernel(function: Function) -> Function:
    """As `kernel`, for microseconds of work: handing the GIL over would take longer."""
    return _cached(function, nogil=False)


def inlined(function: Function) -> Function:
    """Compile a helper that melts into the kernels that call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the pause of a first run. Loading from the cache raises no event."""

    said = False

    def on_start(self, compilation: Any) -> None:
        ours = compilation.data["dispatcher"].py_func.__module__.startswith("safemargin.")
        if ours and not self.said:
            self.said = True
            log.info("Compiling the kernels. This takes some seconds, on the first run only.")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
