"""Times NASA's CDMs in each format against KVN, with all their keys and comments."""

import json
import re
from statistics import median

from brahe.ccsds import CDM

import safemargin
from benchmarks.measuring import Comparison, in_turns, ratio
from benchmarks.rig import cdms, reference
from safemargin.cdm import read_record

_LINE = re.compile(r"^(\w+) *=? *(.*?) *$", re.M)


def flat_keys(message):
    """Return a KVN message as the flat keys of Space-Track's JSON."""
    flat, prefix, comments = {}, "", 0
    for key, value in _LINE.findall(message.decode()):
        if key == "OBJECT":
            prefix = f"SAT{value[-1]}_"
        if key == "COMMENT":
            comments += 1
            flat[f"{prefix}COMMENT_{comments}"] = value
            continue
        flat[prefix + key], _, unit = (part.strip(" ]") for part in value.partition("["))
        if unit:
            flat[f"{prefix}{key}_UNIT"] = unit
    return flat


def in_each_format(messages):
    """Return the messages written in each format, by the name of the format."""
    flats = [flat_keys(message) for message in messages]
    texts = {
        "JSON": [json.dumps([flat], indent=1).replace("/", "\\/") for flat in flats],
        "nested JSON": [CDM.from_str(m.decode()).to_string("JSON") for m in messages],
        "XML": [cdms.xml(flat) for flat in flats],
        "CSV": [cdms.table(flat) for flat in flats],
    }
    return {"KVN": messages} | {name: [t.encode() for t in own] for name, own in texts.items()}


def format_rows():
    """Check that every format gives the reference results, and yield the timings."""
    messages, rows = reference.fast_passes()
    records = in_each_format(messages)
    for name, own in records.items():
        for record, row in zip(own, rows, strict=True):
            # brahe moves the combined radius into OBJECT1's block, where it is that object's own.
            radius_m = float(row["hard_body_radius_m"]) if name == "nested JSON" else None
            (result,) = safemargin.assess(record, hbr=radius_m)
            reference.assert_matches_with_curve(result.model_dump(), row)

    for what, run, target in (
        ("Reading", lambda record: list(read_record(record, "cara")), ""),
        ("`assess` on", safemargin.assess, "≤ 4"),
    ):
        contenders = [lambda r=run, own=own: [*map(r, own)] for own in records.values()]
        kvn, *others = in_turns(*contenders)
        for (name, own), seconds in zip(list(records.items())[1:], others, strict=True):
            size_kb = median(map(len, own)) / 1e3
            each = [f"{median(s) / len(rows) * 1e6:.1f} µs" for s in (seconds, kvn)]
            path = f"{what} one CDM as {name}, {size_kb:.0f} KB"
            yield Comparison(path, "the same as KVN", *each, ratio(seconds, kvn), target)
