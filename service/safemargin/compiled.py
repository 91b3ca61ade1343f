"""Decorators that compile functions with numba, and the cache that keeps their machine code.

A kernel is a compiled function that Python calls. An inlined helper is compiled into the kernels
that use it. No other module of the package calls numba directly.
"""

import hashlib
import logging
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.types.misc import unliteral
from numba.extending import intrinsic

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives inf or NaN, as in numpy: a check would keep loops from vectorizing.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

_ROOT = Path(__file__).parent
_OWN_IMPORT = re.compile(rb"^from safemargin\.([\w.]+) import (\([^)]*|.*)", re.M)


@cache
def _imported_by(source: Path) -> set[Path]:
    """Return the files of this package that a source file imports directly."""
    found = set()
    for module, names in _OWN_IMPORT.findall(source.read_bytes()):
        path = _ROOT.joinpath(*module.decode().split("."))
        inner = [path / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        found |= {file for file in (path.with_suffix(".py"), *inner) if file.is_file()}
        if path.is_dir() and not all(file.is_file() for file in inner):
            found.add(path / "__init__.py")
    return found


@cache
def _digest_with_imports(source: Path) -> str:
    """Hash a source file together with every file of this package that it imports, at any depth."""
    sources, unread = {source}, [source]
    while unread:
        unread += (new := _imported_by(unread.pop()) - sources)
        sources |= new
    # Cached code names its module, so a file that was moved must not match its old entry.
    digest = hashlib.sha256(os.path.relpath(source, _ROOT).encode())
    for path in sorted(sources):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class _StampedWithImports:
    """Makes a cache entry depend on the files that a kernel imports, as well as on its own.

    numba notices only a change to a kernel's own file, so it would run stale inlined helpers.
    """

    _py_file: str
    _lineno: int

    def get_source_stamp(self) -> object:
        return _digest_with_imports(Path(self._py_file))

    def get_disambiguator(self) -> str:
        """Put the digest in the name of the cache's files.

        numba writes its index before the code, so another process could otherwise pair a new index
        with older code.
        """
        return f"{self._lineno}-{_digest_with_imports(Path(self._py_file))[:16]}"


class _InChosenFolder(_StampedWithImports, caching.UserProvidedCacheLocator):  # type: ignore[misc]
    """Keeps the cache in the folder that NUMBA_CACHE_DIR names."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        """Name the subfolder by the content, so that several releases can share the cache."""
        return f"{Path(py_file).stem}-{_digest_with_imports(Path(py_file))[:16]}"

    def ensure_cache_path(self) -> None:
        """Skip numba's test write, since the folder may be read-only, as in a container."""
        os.makedirs(self.get_cache_path(), exist_ok=True)


class _BesideSource(_StampedWithImports, caching.InTreeCacheLocator):  # type: ignore[misc]
    pass


class _InHome(_StampedWithImports, caching.UserWideCacheLocator):  # type: ignore[misc]
    pass


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A cache that uses the first suitable folder, and carries on if it cannot write there."""

    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (_InChosenFolder, _BesideSource, _InHome)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def _cached(function: Function, nogil: bool) -> Function:
    compiled = numba.njit(nogil=nogil, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder will do, so each process compiles for itself
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile an entry point that releases the GIL, and keep its machine code on disk."""
    return _cached(function, nogil=True)


def short_kernel(function: Function) -> Function:
    """Compile an entry point that keeps the GIL, and keep its machine code on disk.

    Use it for a few microseconds of work, since handing over the GIL would take longer.
    """
    return _cached(function, nogil=False)


def inlined(function: Function) -> Function:
    """Compile a helper that is inlined into the kernels that call it. It cannot allocate."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False, **_OPTIONS}
    helper = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        # Without this, numba compiles the helper again for each constant that it is called with.
        typed_call = helper.get_call_template
        helper.get_call_template = lambda args, kws: typed_call([*map(unliteral, args)], kws)
    return cast(Function, helper)


def _mul_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Tell numba the signature of `mul_add`, and emit its LLVM instructions."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(values[0], values[1], flags=["contract"])
        return builder.fadd(product, values[2], flags=["contract"])

    return numba.float64(numba.float64, numba.float64, numba.float64), emit


# Computes a·b + c, in one instruction and with one rounding where the CPU has that.
mul_add: Callable[[float, float, float], float] = (
    (lambda a, b, c: a * b + c) if numba.config.DISABLE_JIT else intrinsic(_mul_add)
)


# These callbacks run once, when the process first has to compile a kernel.
before_first_compile: list[Callable[[], None]] = []


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Logs why a first run pauses. Loading a kernel from the cache raises no event."""

    began = said_at = 0.0

    def on_start(self, compilation: Any) -> None:
        module, now = compilation.data["dispatcher"].py_func.__module__, time.monotonic()
        if not module.startswith("safemargin.") or (self.began and now - self.said_at < 4):
            return
        if self.began:
            log.info("Still compiling, at %s (%.0f s).", module.partition(".")[2], now - self.began)
        else:
            log.info("Compiling the kernels. This takes some seconds, on the first run only.")
            for action in before_first_compile:
                action()
        self.began, self.said_at = self.began or now, now

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
