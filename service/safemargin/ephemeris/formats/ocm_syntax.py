"""Finds the blocks, keywords and data lines of an OCM, in its KVN form and in its XML form."""

from collections.abc import Iterator

from safemargin.ephemeris.formats.ocm import OcmBuilder
from safemargin.ephemeris.formats.xml_stream import tags_in
from safemargin.ephemeris.model import Part

_BLOCK_OF_ELEMENT = {"METADATA": "META", "TRAJ": "TRAJ", "COV": "COV", "MAN": "MAN"}
_DATA_ELEMENTS = ("TRAJLINE", "COVLINE", "MANLINE")


def read_kvn(lines: Iterator[tuple[int, bytes]]) -> Iterator[Part]:
    """Yield the header, the declared burns and the segments of an OCM in KVN."""
    ocm, number = OcmBuilder(), 1
    for number, line in lines:
        words = line.split()
        first = words[0].decode(errors="replace").upper()
        if first.startswith("COMMENT"):
            ocm.comment(line.decode(errors="replace"))
        elif b"=" in line:
            key, _, value = line.decode(errors="replace").partition("=")
            ocm.keyword(key.strip().upper(), value.strip(), number)
        elif first.endswith("_START"):
            ocm.start_block(first.removesuffix("_START"), number)
        elif first.endswith("_STOP"):
            ocm.end_block(first.removesuffix("_STOP"), number)
        else:
            ocm.data(words, number)
            yield from ocm.take_parts()
    ocm.end_message(number)
    yield from ocm.take_parts()


def read_xml(chunks: Iterator[bytes]) -> Iterator[Part]:
    """Yield the header, the declared burns and the segments of an OCM in XML."""
    ocm = OcmBuilder()
    for name, line, attributes, text in tags_in(chunks):
        if attributes is not None:
            if name in _BLOCK_OF_ELEMENT:
                ocm.start_block(_BLOCK_OF_ELEMENT[name], line)
        elif name == "COMMENT":
            ocm.comment(text)
        elif name in _DATA_ELEMENTS:
            ocm.data(text.encode().split(), line)
        elif name in _BLOCK_OF_ELEMENT:
            ocm.end_block(_BLOCK_OF_ELEMENT[name], line)
        elif name == "OCM":
            ocm.end_message(line)
        else:
            ocm.keyword(name, text, line)
        yield from ocm.take_parts()
