"""The report of a period: what it holds, how it treats text, and how the command finds it."""

import csv
from datetime import UTC, datetime, timedelta
from html.parser import HTMLParser

import pytest

from benchmarks.rig.cluster import run
from safemargin.tracking.database.location import default_path
from safemargin.tracking.report.page import report_html
from safemargin.tracking.report.period import read_period
from safemargin.tracking.report.spreadsheet import report_csv
from tests.support.updates import Offline, at, rejected, update
from tests.tracking.test_api import client_of


def period_of(tracker, days=7):
    return tracker.ask(read_period, tracker.now, days)


def rows_in(text, **dialect):
    return list(csv.DictReader(text.splitlines(), **dialect))


class Parsed(HTMLParser):
    """The tags, the addresses and the text of a page."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("href", "src")]

    def handle_data(self, data):
        self.text += data


def test_a_concern_that_faded_is_reported_with_its_peak_and_a_clear_pass_is_not():
    tracker = Offline().send(update("concern", 1), update("clear", 2))
    tracker.send(update("clear", 1, SAT2_OBJECT_DESIGNATOR=7))
    (row,) = rows_in(report_csv(period_of(tracker)))
    assert (row["peak_priority"], row["level"], row["action"]) == ("act", "clear", "")
    assert float(row["peak_pc"]) == pytest.approx(update("concern", 1).largest_pc)
    assert "Nobody recorded an action" in report_html(period_of(tracker))

    tracker.wait(days=30)
    assert not period_of(tracker).cases
    assert "does not show that it was quiet" in report_html(period_of(tracker))
    assert len(period_of(tracker, days=31).cases) == 1


def test_a_burn_that_was_corrected_or_taken_back_is_listed_but_not_counted():
    tracker = Offline().send(update("concern", 1))
    tracker.act("burn_done", burn_time=at(20)).act("burn_done", burn_time=at(25))
    assert [burn.is_in_force for burn in period_of(tracker).burns] == [False, True]
    tracker.act("reopen").send(rejected(29))
    assert report_html(period_of(tracker)).count("later corrected or taken back") == 2


def test_names_and_notes_stay_text_and_no_contact_is_reported():
    markup = "<script>alert(1)</script><img src=//x.example>"
    tracker = Offline().send(
        update("concern", 1, SAT1_OBJECT_NAME=markup, SAT1_OPERATOR_EMAIL="duty@ops.example")
    )
    period = period_of(tracker.act("burn_done", burn_time=at(20), text=f"{markup}\u202e"))
    page = Parsed(report_html(period))
    assert not page.tags & {"script", "img", "link"}
    assert page.addresses == [f"#{tracker.only.id}"]
    assert f"{markup}\\u202e" in page.text
    assert "ops.example" not in report_html(period) + report_csv(period)


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_starts_a_formula_however_a_spreadsheet_splits_the_lines(delimiter):
    tracker = Offline().send(update("concern", 1, SAT1_OBJECT_NAME="=1+1"))
    for text in ("+1", "-1", "@SUM(A1)", "a;=1", 'a; "=1"', "a\n=1", "a\t=1", "a,=1", "\uff1d1"):
        tracker.act("note", text=text)
    lines = report_csv(period_of(tracker)).splitlines()
    cells = [cell for row in csv.reader(lines, delimiter=delimiter) for cell in row]
    assert len(lines) == 10
    assert not [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@\uff1d"))]


async def test_the_board_serves_the_report_behind_its_secret_and_refuses_a_bad_period(tmp_path):
    (tmp_path / "secret").write_text("sesame")
    tracker = Offline(board_secret_file=tmp_path / "secret")
    async with client_of(tracker) as client:

        async def status_of(path, secret="sesame"):
            return (await client.get(path, headers={"Authorization": f"Bearer {secret}"})).status

        for path in ("/api/report.html", "/api/report.csv"):
            assert (await status_of(path), await status_of(path, "wrong")) == (200, 401)
            for days in ("0", "nan", "a week", "1e9"):
                assert await status_of(f"{path}?days={days}") == 400


def with_a_note(**options):
    """Return a tracker whose conjunction the command will see, by the real clock."""
    tracker = Offline(**options)
    tracker.now = datetime.now(UTC) - timedelta(minutes=1)
    return tracker.send(update("concern", 1)).act("note", text="Voilà")


@pytest.mark.slow
def test_the_command_reads_the_database_that_the_settings_file_names(tmp_path, monkeypatch):
    with_a_note(database=f"sqlite:///{tmp_path}/ops/tracker.db")
    (tmp_path / "ops/safemargin.toml").write_text('[track]\ndatabase = "sqlite:///tracker.db"')
    monkeypatch.chdir(tmp_path)
    done = run("report", "ops", "-o", "week.csv")
    assert done.returncode == 0, done.stderr
    assert rows_in((tmp_path / "week.csv").read_text("utf-8-sig"))[0]["text"] == "Voilà"
    monkeypatch.chdir(tmp_path / "ops")
    assert "Voilà" in Parsed(run("report").stdout).text

    done = run("report", "--database", "sqlite:///typo.db")
    assert (done.returncode, done.stderr) == (2, "safemargin: there is no database typo.db\n")
    assert not (tmp_path / "ops/typo.db").exists()


def test_the_command_reads_either_kind_of_database(database):
    with_a_note(database=database)
    done = run("report", "--csv", env={"SAFEMARGIN_DATABASE": database})
    assert [row["text"] for row in rows_in(done.stdout)] == ["Voilà"], done.stderr


async def test_of_several_default_databases_the_command_takes_its_clusters(cluster, monkeypatch):
    assert "no tracker has run" in (await cluster.run("report")).stderr
    await cluster.start("track").ready()
    monkeypatch.setenv("XDG_DATA_HOME", str(cluster.data_home))
    with_a_note(database=f"sqlite:///{default_path('another cluster', cluster.prefix)}")
    done = await cluster.run("report", "--csv")
    assert (done.returncode, rows_in(done.stdout)) == (0, []), done.stderr
