"""Cuts an input of any format into messages. Only `cdm.build` decides what their text means."""

import re
from collections.abc import Iterator

from msgspec.structs import replace

from safemargin.cdm import limits
from safemargin.cdm.formats import csv, json, kvn, xml
from safemargin.cdm.formats.detect import first_format
from safemargin.cdm.raw import TOO_DEEP, RawMessage
from safemargin.cdm.window import Window
from safemargin.decoding import normalized

_KEY_OF_A_CDM = re.compile(rb"CDM_?VERS|DESIGNATOR|<(?:\w+:)?cdm[\s>]", re.I)


def split_messages(window: Window) -> Iterator[RawMessage]:
    """Yield every message. Files may have been joined, so the format can change on the way."""
    while window.position < len(window.data):
        name, offset = first_format(window.data, window.position) or ("kvn", 0)
        if name != "kvn":  # KVN needs no mark of its own, and skips a title by itself
            window.move_to(offset)
        if name in ("json", "xml"):
            found = (json.Splitter if name == "json" else xml.Splitter)(window, _in_string).split()
        else:
            found = (csv.split if name == "csv" else kvn.split)(window)
        for message in found:
            window.idle_steps = 0
            yield message


def _in_string(text: bytes, line: int, depth: int) -> Iterator[RawMessage]:
    """Yield the messages inside a string of JSON or XML. Their errors name the string's line."""
    if not _KEY_OF_A_CDM.search(text):
        return
    if depth + 1 >= limits.NESTING_DEPTH:
        yield RawMessage(TOO_DEEP, line)
    elif message := kvn.only_message(text):
        yield replace(message, line=line, is_in_string=True)
    elif first_format(text, 0):
        window = Window(normalized(iter((text,))), depth + 1)
        for message in split_messages(window):
            if getattr(message.content, "cause", "") != "not_a_cdm":  # it may only mention CDMs
                yield replace(message, line=line, is_in_string=True)
        if window.fault:
            yield RawMessage(window.fault, line)
