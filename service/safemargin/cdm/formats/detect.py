"""Tells the format of an input from its content."""

import re

_SEARCH_BYTES = 64 * 1024
_COLUMN = (  # a whole cell that every table of CDMs or of their summaries has twice
    rb"""(?:^|[,;\t|])[ "']*+"""
    rb"(?:SAT_?[12][_ ](?:X|ID)|[\w .-]{0,60}?(?:X[_ ]?DOT|VX|DESIGNATOR)\w{0,12}+)"
    rb"""(?: *+[\[(][^\n,;]{0,20}?[\])])?[ "']*+(?=[,;\t|]|$)"""
)
CSV_HEADER = re.compile(_COLUMN + rb".{0,20000}?" + _COLUMN, re.I | re.M)
_FORMAT_START = re.compile(
    rb"^[ \t\xef\xbb\xbf]*+(?:(?P<kvn>(?:CCSDS_CDM_VERS|MESSAGE_ID|TCA|OBJECT)[ \t]*+=)"
    rb"|(?P<xml><(?:[?!]|[\w:.-]++(?:[^<>]*+>\s*+(?:<|&lt;|CCSDS_)|[^<>]*+>?\s*+\Z)))"
    rb'|(?P<json>\{\s*+(?:["{}]|\Z)|\[\s*+(?:[\[\]{"]|\Z)'
    rb'|"(?:CCSDS_CDM_VERS *+=|<\??\w|[\[{]++\\")))',
    re.I | re.M,
)


def first_format(
    data: bytes, start: int, end: int | None = None, other_than: str = ""
) -> tuple[str, int] | None:
    """Return the format of the first line that looks like one, and the position where it starts.

    A title above that line does no harm.
    """
    text = data[start : start + _SEARCH_BYTES if end is None else end]
    mark = next((m for m in _FORMAT_START.finditer(text) if m.lastgroup != other_than), None)
    before = 0 if other_than == "csv" else mark.start() if mark else len(text)
    if header := CSV_HEADER.search(text, 0, before):
        return "csv", start + text.rfind(b"\n", 0, header.end()) + 1
    return (mark.lastgroup, start + mark.start(mark.lastgroup)) if mark and mark.lastgroup else None


def other_format(own: str, data: bytes, start: int, end: int) -> int | None:
    """Return where a format other than `own` starts in data[start:end], as in joined files."""
    found = first_format(data, start, end, own)
    return found[1] if found else None
