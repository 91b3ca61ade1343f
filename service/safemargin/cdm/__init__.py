"""Reads conjunction data messages (CDMs) in KVN, XML, JSON or CSV into checked SI values."""

from safemargin.cdm.message import Cdm, CdmObject, PackedCdm, ReadResult, Rejection
from safemargin.cdm.reader import read_bytes, read_paths, read_record

__all__ = [
    "Cdm",
    "CdmObject",
    "PackedCdm",
    "ReadResult",
    "Rejection",
    "read_bytes",
    "read_paths",
    "read_record",
]
