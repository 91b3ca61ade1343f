"""The daily cap on sealed answers."""

import shutil
from pathlib import Path

import pytest
from prometheus_client import CollectorRegistry

from safemargin.errors import SetupError
from safemargin.private.agent.quota import AnswerQuota

DAY_S = 86_400
STORED = Path(__file__).parents[2] / "stored" / "sealed-ledger-v1.json"


def test_each_object_has_its_own_count_and_a_refusal_spends_nothing(caplog):
    questions = [{"1"}, {"1", "2"}, {"1", "2"}, {"2"}, {"2"}, {"3"}]
    assert AnswerQuota(2).spend(questions) == [True, True, False, True, False, True]
    assert "used up for '1', '2'" in caplog.text


def test_the_cap_holds_across_a_restart_and_a_clock_set_back_and_ends_with_the_day(tmp_path):
    def restarted_at(unix_s):
        return AnswerQuota(2, tmp_path / "ledger", clock=lambda: unix_s).spend([{"1"}])

    times = [9 * DAY_S, 9 * DAY_S + 1, 10 * DAY_S - 1, 8 * DAY_S, 10 * DAY_S]
    assert [restarted_at(unix_s)[0] for unix_s in times] == [True, True, False, False, True]


def test_a_ledger_of_version_1_opens(tmp_path):
    quota = AnswerQuota(8, Path(shutil.copy(STORED, tmp_path)), clock=lambda: 0)
    assert quota.spend([{"1001"}] * 2) == [True, False]


def test_what_cannot_be_counted_is_not_answered(tmp_path, caplog):
    (tmp_path / "state").mkdir()
    quota = AnswerQuota(2, tmp_path / "state" / "ledger")
    shutil.rmtree(tmp_path / "state")
    assert quota.spend([{"1"}]) == [False]
    assert "Cannot write" in caplog.text
    with pytest.raises(SetupError, match="SAFEMARGIN_SEALED_LEDGER"):
        AnswerQuota(2, tmp_path / "state" / "ledger")


@pytest.mark.parametrize("text", ["", STORED.read_text().replace('"version":1', '"version":2')])
def test_a_ledger_that_cannot_be_read_is_not_overwritten(tmp_path, text):
    (tmp_path / "ledger").write_text(text)
    with pytest.raises(SetupError, match="not a ledger"):
        AnswerQuota(2, tmp_path / "ledger")
    assert (tmp_path / "ledger").read_text() == text


def test_answers_given_and_withheld_are_counted():
    metrics = CollectorRegistry()
    AnswerQuota(2, metrics=metrics).spend([{"1"}] * 3)
    assert [
        metrics.get_sample_value("safemargin_agent_sealed_answers_total", {"outcome": outcome})
        for outcome in ("given", "withheld")
    ] == [2, 1]


def test_an_operator_that_becomes_sealed_keeps_both_counts(tmp_path):
    AnswerQuota(3, tmp_path / "ledger").spend([{"1"}])
    quota = AnswerQuota(3)
    quota.spend([{"1"}])
    quota.keep_in(tmp_path / "ledger")
    assert AnswerQuota(3, tmp_path / "ledger").spend([{"1"}] * 2) == [True, False]
