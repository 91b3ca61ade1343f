"""Real CDMs against values that were computed independently, in 40-digit arithmetic."""

import json
from collections import Counter

import pytest

from benchmarks.rig import reference
from benchmarks.rig.cluster import run
from safemargin.assessment import Policy, assess_batch
from safemargin.assessment.batch import screen
from safemargin.cdm import read_bytes


def assess_json(name, *flags):
    folder, rows = reference.folder(name), reference.expected(name)
    paths = (
        [folder / row["file"] for row in rows]
        if "file" in rows[0]
        else [folder / "messages.kvn.gz"]
    )
    done = run("assess", "--json", *flags, *paths)
    assert done.returncode == (name == "formats"), done.stderr
    return list(zip(map(json.loads, done.stdout.splitlines()), rows, strict=True))


@pytest.mark.parametrize("name", ["cara", "esa", "hard"])
@pytest.mark.slow
def test_margins_pc_and_critical_sigma_match_and_no_dangerous_pass_is_clear(name):
    results = assess_json(name)
    for report, row in results:
        reference.assert_matches(report, row)
        assert "unconverged" not in report["flags"]
        if max(float(row["pc"]), float(row.get("nasa_pc_monte_carlo") or 0)) >= 1e-7:
            assert report["level"] in ("concern", "watch"), row["message_id"]
    if name == "cara":  # the counts that docs/verdict.md gives
        assert Counter(report["level"] for report, _ in results) == {"concern": 46, "watch": 7}


def test_every_sample_of_a_provider_has_its_expected_outcome():
    for result, row in assess_json("formats"):
        reference.assert_outcome(result, row)


@pytest.mark.slow
def test_frank_wolfe_keeps_its_bounds_and_is_nearly_always_within_80_cm():
    results = assess_json("esa", "--solver", "frank-wolfe")
    for report, row in results:
        reference.assert_bounds_hold(report, row)
        if reference.worst_error_m(report, row) > 0.011:
            assert "unconverged" in report["flags"]
    close = [reference.worst_error_m(report, row) <= 0.8 for report, row in results]
    assert sum(close) / len(close) >= 0.98


@pytest.mark.parametrize("name", ["cara", "hard", "ordinary", "slow"])
def test_the_planners_screen_clears_just_what_the_assessment_does(name):
    cdms = [one.outcome for data in reference.messages(name) for one in read_bytes(data, name)]
    reports = assess_batch(cdms, Policy()).reports
    assert reports
    for (level, reasons), report in zip(screen(cdms, Policy()), reports, strict=True):
        assert (level == "clear") == (report.level == "clear")
        assert set(reasons) & {"tca_margin", "encounter_margin", "pc"} or reasons == report.reasons
