"""Reads other people's CDMs and their expected values in place. See docs/development.md."""

import csv
import gzip
import re
from functools import cache
from pathlib import Path
from unittest import SkipTest

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
SIGMAS = (1, 2, 3)


def folder(name):
    if not (DATA / name).is_dir():
        raise SkipTest(f"no reference data: ../shared/data/{name} is absent")
    return DATA / name


@cache
def expected(name):
    with (folder(name) / "expected.csv").open() as file:
        return list(csv.DictReader(file))


@cache
def messages(name):
    """Return each message's bytes, in the order of `expected`."""
    if "file" in expected(name)[0]:
        return [(folder(name) / row["file"]).read_bytes() for row in expected(name)]
    text = gzip.decompress((folder(name) / "messages.kvn.gz").read_bytes())
    return re.split(b"(?=CCSDS_CDM_VERS)", text)[1:]


@cache
def fast_passes():
    """Return NASA's passes at over 20 m/s, and their expected flat and curved values."""
    with (folder("cara") / "curved.csv").open() as file:
        curved = {row["file"]: row for row in csv.DictReader(file)}
    rows = [row | curved[row["file"]] for row in expected("cara") if row["file"] in curved]
    return [(folder("cara") / row["file"]).read_bytes() for row in rows], rows


def margin_pairs(report, row):
    """Yield our margin, the expected one and our gap, for each of the six margins."""
    assert [margins["sigma"] for margins in report["margins"]] == list(SIGMAS)
    for margins, sigma in zip(report["margins"], SIGMAS, strict=True):
        for kind in ("tca", "encounter"):
            yield margins[f"{kind}_m"], float(row[f"{kind}_{sigma}_m"]), margins["gap_m"]


def assert_bounds_hold(report, row):
    assert report["message_id"] == row["message_id"]
    for ours, true, gap in margin_pairs(report, row):
        assert ours - 1e-4 <= true <= ours + gap, row["message_id"]


def worst_error_m(report, row):
    return max(abs(ours - true) for ours, true, _ in margin_pairs(report, row))


def assert_matches(report, row):
    assert_bounds_hold(report, row)
    assert worst_error_m(report, row) <= 1e-3
    assert abs(report["hard_body_radius_m"] - float(row["hard_body_radius_m"])) < 1e-9
    assert abs(report["miss_distance_m"] - float(row["miss_distance_m"])) <= 1e-3
    assert abs(report["critical_sigma"] - float(row["critical_sigma"])) <= 1e-3
    if float(row["pc"]) >= 1e-20:
        assert abs(report["pc"] / float(row["pc"]) - 1) <= 1e-4
    else:
        assert report["pc"] < 1.0001e-20


def assert_matches_with_curve(report, row):
    assert_matches(report, row)
    curved = report["curved"]
    assert abs(curved["pc"] / float(row["curved_pc"]) - 1) <= 0.01
    assert abs(curved["critical_sigma"] - float(row["curved_critical_sigma"])) <= 0.01
    assert not row["curved_3_m"] or abs(curved["margin_m"] - float(row["curved_3_m"])) <= 0.1


def assert_outcome(result, row):
    """Check a result against its row of formats/expected.csv."""
    kind, _, word = row["outcome"].partition(":")
    if kind == "assessed":
        assert_matches(result, row)
    elif kind == "rejected":
        assert word in result["error"]
    else:
        assert result["level"] != "clear"
        assert kind == "not_clear" or word in result["flags"]
