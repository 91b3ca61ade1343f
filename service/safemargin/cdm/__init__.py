"""Reads conjunction data messages (CDMs) in KVN, XML, JSON or CSV into checked SI values."""

from safemargin.cdm.message import Cdm, CdmObject, PackedCdm, ReadResult, Rejection
from safemargin.cdm.reader import read_bytes, read_paths, read_record

__all__ = [
    "Cdm",
    "CdmObject",
    "PackedCdm",
    "ReadResult",
    "Reading",
    "Rejection",
    "read_bytes",
    "read_paths",
    "read_record",
    "warm_up_formats",
]

Reading = ReadResult  # the former name, until its users have moved


def warm_up_formats() -> None:
    """Do nothing. This stays until its caller has dropped it."""
