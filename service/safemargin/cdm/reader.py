"""Reads CDMs from files, Kafka records and bytes. Every command and the library start here."""

import io
import math
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from safemargin.cdm import keys, limits
from safemargin.cdm.build import build, identifying_fields
from safemargin.cdm.entries import fields_of, line_of, slots_in
from safemargin.cdm.formats import kvn, split_messages
from safemargin.cdm.message import PackedCdm, ReadResult, Rejection
from safemargin.cdm.raw import RawMessage, ReadError, refused
from safemargin.cdm.truncation import Completeness, completeness_of
from safemargin.cdm.window import Window
from safemargin.decoding import GZIP_MAGIC, chunks_of, normalized, unpacked


def read_bytes(data: bytes, source: str, most_bytes: float = math.inf) -> Iterator[ReadResult]:
    """Yield a result for each message, and at least one. Gzip may unpack to `most_bytes`."""
    if message := kvn.only_message(data):
        return iter((_result_of(message, source),))
    is_gzip = data.startswith(GZIP_MAGIC)
    return _read(unpacked(io.BytesIO(data), most_bytes) if is_gzip else iter((data,)), source)


def read_record(data: bytes, source: str) -> Iterable[ReadResult]:
    """Read a Kafka record, within the limits that keep one record from stalling the rest."""
    if message := kvn.only_message(data):
        return (_result_of(message, source),)
    return _read_limited(data, source)


def _read_limited(data: bytes, source: str) -> Iterator[ReadResult]:
    if len(data) > limits.RECORD_BYTES:
        problem = f"the record is over {limits.RECORD_BYTES // limits.MIB} MiB; split it"
        yield _result_of(refused("too_large", problem), source)
        return
    rejections = 0
    for result in read_bytes(data, source, limits.RECORD_BYTES):
        rejections += type(result.outcome) is Rejection
        if rejections > limits.RECORD_REJECTIONS:
            problem = f"over {limits.RECORD_REJECTIONS} bad messages; the rest was not read"
            yield _result_of(refused("too_large", problem), source)
            return
        yield result


def read_paths(paths: Iterable[str | Path]) -> Iterator[ReadResult]:
    """Stream files, folders (by name, without hidden entries) and `-` for standard input."""
    for path in paths:
        source = os.fsencode(path).decode(errors="replace")
        try:
            is_stdin = str(path) == "-"
            if not is_stdin and os.path.isdir(path):
                entries = sorted(e for e in Path(path).iterdir() if not e.name.startswith("."))
                if not entries:
                    yield _result_of(refused("not_a_cdm", "the folder is empty"), source)
                yield from read_paths(entries)
                continue
            with open(sys.stdin.fileno() if is_stdin else path, "rb", closefd=not is_stdin) as file:
                is_gzip = file.peek(2).startswith(GZIP_MAGIC)
                chunks = unpacked(file, math.inf) if is_gzip else chunks_of(file)
                yield from _read(chunks, "<stdin>" if is_stdin else source)
        except OSError as error:
            yield _result_of(refused("unreadable", f"cannot read it: {error.strerror}"), source)


def _read(chunks: Iterator[bytes], source: str) -> Iterator[ReadResult]:
    window = Window(normalized(chunks))
    held: ReadResult | None = None  # kept back, since a fault in the input may have cut it short
    last = refused("not_a_cdm", "the input is empty")
    for last in split_messages(window):
        if held:
            yield held
        held = _result_of(last, source)
    if not window.fault:
        yield held or _result_of(last, source)
    elif held and type(held.outcome) is PackedCdm and completeness_of(held) is Completeness.WHOLE:
        yield from (held, _result_of(RawMessage(window.fault), source))
    else:
        yield _result_of(RawMessage(window.fault, entries=last.entries), source)


def _result_of(message: RawMessage, source: str) -> ReadResult:
    """Build a message's CDM, or else its rejection."""
    if isinstance(message.content, ReadError):
        return _rejected(message.content, message, source)
    try:
        return ReadResult(build(message.content), message.raw)
    except ReadError as error:
        return _rejected(error, message, source)


def _rejected(error: ReadError, message: RawMessage, source: str) -> ReadResult:
    entries, line = message.entries(), line_of(message, error)
    text = f"line {line}: {error}" if line else str(error)
    if error.cause == "missing_field" and keys.SECOND["CN_N"] not in slots_in(entries):
        text += "; the message may be cut short" * (error.slot is not None)
    known = identifying_fields(fields_of(entries).texts) if entries else {}
    return ReadResult(Rejection(error=text, source=source, cause=error.cause, **known), message.raw)
