"""Searches and copies bytes in compiled code, with the C library."""

from typing import Any

import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic
from numpy.typing import NDArray

from safemargin.compiled import inlined

Bytes = NDArray[np.uint8]
Floats = NDArray[np.float64]

LF, SPACE = b"\n "
_EIGHT_SPACES = int.from_bytes(b" " * 8)
_memchr = types.ExternalFunction("memchr", types.intp(types.intp, types.intc, types.intp))
_memcpy = types.ExternalFunction("memmove", types.intp(types.intp, types.intp, types.intp))


@inlined
def byte_at(data: Bytes, at: int) -> int:
    """Return one byte. The unsigned index spares the check for a negative one."""
    return data[np.uintp(at)]  # type: ignore[no-any-return]


@intrinsic  # type: ignore[untyped-decorator]
def _load_word(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = context.get_value_type(types.int64).as_pointer()
        return builder.load(builder.inttoptr(arguments[0], pointer), align=1)

    return types.int64(types.intp), generate


@inlined
def word_at(data: Bytes, at: int) -> int:
    """Return eight bytes as one integer, with the first byte lowest."""
    return _load_word(np.intp(data.ctypes.data) + at)  # type: ignore[no-any-return]


@inlined
def past_padding(data: Bytes, at: int, end: int) -> int:
    """Skip spaces eight at a time. Some may be left if `end` is near."""
    while at + 8 <= end and word_at(data, at) == _EIGHT_SPACES:
        at += 8
    return at + (trailing_zeros(word_at(data, at) ^ _EIGHT_SPACES) >> 3 if at + 8 <= end else 0)


@inlined
def find(data: Bytes, byte: int, start: int, end: int) -> int:
    """Return the position of the first such byte in data[start:end], or else `end`."""
    base = np.intp(data.ctypes.data)
    address = _memchr(base + start, byte, end - start)
    return address - base if address else end


@inlined
def append(data: Bytes, start: int, end: int, out: Bytes, size: int) -> int:
    """Copy data[start:end] to out[size:], and return the new size."""
    _memcpy(np.intp(out.ctypes.data) + size, np.intp(data.ctypes.data) + start, end - start)
    return size + end - start
