"""The data folder: what it logs, what it holds in memory, and what the service hears of it."""

import logging
import os
import time
import tracemalloc
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.ephemerides import Orbit, itc, oem, oem_xml
from benchmarks.rig.operators import PRECISE, Operators, own_record
from safemargin.ephemeris import cache as ephemeris_cache
from safemargin.private.agent.folder import DataFolder
from safemargin.private.agent.notifier import EphemerisNotifier
from safemargin.private.agent.readiness import log_data
from safemargin.private.protocol.news import Edition
from tests.support.sessions import PUBLIC, cdms

(CDM,) = cdms(crossing(80, *PRECISE.values()))
ORBIT = Orbit.through(CDM)


def test_it_follows_its_cdms_and_logs_no_value(operators, caplog):
    folder, (public,) = DataFolder(operators.folder / "alpha"), cdms(PUBLIC)
    assert folder.refresh().choose(public, 0) is None
    operators.give("alpha", own_record("alpha"), own_record("alpha", SAT1_CR_R="12,34,56"))
    record = folder.refresh().choose(public, 0).content
    assert record.objects[0].covariance_rtn_m2[0] == PRECISE["alpha"][0] ** 2
    assert "bad_value" in caplog.text
    assert "34,56" not in caplog.text
    (operators.folder / "alpha" / "own.kvn").unlink()
    assert folder.refresh().choose(public, 0) is None


def test_each_file_that_cannot_serve_is_logged_once_and_costs_no_other(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    files = {
        "good.oem": oem(ORBIT),
        "bad\nbody.oem": oem(ORBIT).replace("1.5239902500000e-06", "1.5239902500000e-0x"),
        "bad-head.oem": oem(ORBIT).replace("UTC", "MET"),
        "anothers.oem": oem(Orbit.through(CDM, 1)),
        "nameless.txt": itc(ORBIT),
        "cospar.oem": oem(Orbit.through(CDM, object_id="2001-001A")),
        "notes.md": "Our orbits.",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    os.mkfifo(tmp_path / "pipe")
    folder = DataFolder(tmp_path, ["1001"])
    for turn in range(3):
        (tmp_path / "good.oem").write_text(files["good.oem"] + "\n" * turn)
        folder.refresh(), folder.check_some(60)
        assert folder.records.choose(CDM, 0).file == "good.oem"
    for words in (
        r"bad\nbody.oem, line 37: a value of this covariance is not a number",
        "bad-head.oem, line 9: TIME_SYSTEM is 'MET'",
        "anothers.oem matches no object: it is of 2002",
        "nameless.txt matches no object",
        "cospar.oem matches nothing until a CDM names 2001-001A",
        "notes.md, line 1: it is not an OEM",
    ):
        assert caplog.text.count(words) == 1, words
    assert "5239902" not in caplog.text
    assert folder.bad_files == 3


def first_lines(text, count):
    return "".join(text.splitlines(keepends=True)[:count])


NEWER = Orbit.through(CDM, created=CDM.created + timedelta(hours=1))


def choice_beside(folder, name, text):
    """With a sound, older file that was written first."""
    (folder / "old.oem").write_text(oem(ORBIT))
    os.utime(folder / "old.oem", (1e9, 1e9))
    data = DataFolder(folder, ["1001"])
    before = data.refresh() and data.editions
    (folder / name).write_text(text)
    choice = data.refresh().choose(CDM, 0)
    assert choice.file == "old.oem"
    return choice.is_stale or choice.is_contradicted, data.editions != before


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("new.oem", oem(NEWER)[:-50]),
        ("new.oem", first_lines(oem(NEWER), 17)),
        ("new.oem", oem(NEWER).replace("EME2000", "MCI")),
        ("new.xml", oem_xml(NEWER).replace("<data>", "<data><COV_REF_FRAME>RTN</COV_REF_FRAME>")),
        ("new.oem", oem(NEWER).replace("META_STOP", "COV_REF_FRAME = RTN\nMETA_STOP")),
        ("1001_new.txt", first_lines(itc(NEWER), 24)),
        ("1001.oem", ""),
        ("latest.oem", ""),
        ("nobody.oem", oem(replace(NEWER, object_id="SatId"))),
        ("typo.oem", oem(replace(NEWER, object_id="10010"))),
        ("1001.oem", "<html>502 Bad Gateway</html>"),
    ],
    ids=range(11),
)
def test_a_newer_file_that_is_damaged_or_unmatched_makes_the_older_stale_and_renews(
    tmp_path, name, text
):
    assert choice_beside(tmp_path, name, text) == (True, True)


def test_so_does_a_newer_cdm_that_is_damaged(tmp_path):
    text = kvn(crossing(80, CREATION_DATE="2031-03-01T07:00:00", SAT2_Z="?"))
    assert choice_beside(tmp_path, "own.cdm", text)[0]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("copy.oem", oem(ORBIT)[:-50]),
        ("short.oem", oem(Orbit.through(CDM, 0, range(-900, -100, 60), created=NEWER.created))),
        ("special.oem", oem(NEWER)[:-50]),
        ("25544.oem", ""),
        ("1001.oem.md5", "0" * 32),
        ("readme.txt", "Our orbits."),
        ("another.oem", oem(Orbit.through(CDM, 1, object_id="25544", created=NEWER.created))),
        ("plan.oem", oem(replace(NEWER, is_candidate=True))),
    ],
    ids=range(8),
)
def test_a_file_that_cannot_be_the_newer_word_costs_nothing(tmp_path, name, text):
    assert not choice_beside(tmp_path, name, text)[0]


def test_a_file_that_is_emptied_is_still_its_objects(tmp_path):
    for name, orbit in {"a": ORBIT, "b": NEWER}.items():
        (tmp_path / name).write_text(oem(orbit))
    folder = DataFolder(tmp_path, ["1001"])
    choice = folder.refresh().choose(CDM, 0)
    assert (choice.file, choice.is_stale) == ("b", False)
    (tmp_path / "b").write_text("")
    choice = folder.refresh().choose(CDM, 0)
    assert (choice.file, choice.is_stale) == ("a", True)


def test_a_linked_folder_is_read(tmp_path):
    for name in ("data", "elsewhere"):
        (tmp_path / name).mkdir()
    (tmp_path / "elsewhere/a.oem").write_text(oem(ORBIT))
    (tmp_path / "data/linked").symlink_to(tmp_path / "elsewhere")
    assert DataFolder(tmp_path / "data", ["1001"]).refresh().choose(CDM, 0).file == "linked/a.oem"


def test_memory_does_not_grow_with_the_files_that_are_used(tmp_path, monkeypatch):
    monkeypatch.setattr(ephemeris_cache, "HELD_BYTES", 200_000)
    numbers, text = (
        [str(n) for n in range(50000, 50030)],
        itc(Orbit.through(CDM, 0, range(-9, 200))),
    )
    for number in numbers:
        (tmp_path / f"{number}.txt").write_text(text)
    records = DataFolder(tmp_path, numbers).refresh()
    public = cdms(*(crossing(SAT1_OBJECT_DESIGNATOR=number) for number in numbers))
    tracemalloc.start()
    try:
        assert [records.choose(cdm, 0).file for cdm in public] == [f"{n}.txt" for n in numbers]
        assert tracemalloc.get_traced_memory()[0] < 400_000  # all of them take 1.5 MB
    finally:
        tracemalloc.stop()


def test_an_objects_edition_changes_with_its_real_ephemerides_alone(tmp_path):
    (tmp_path / "one.oem").write_text(oem(ORBIT))
    folder = DataFolder(tmp_path, ["1001", "2002"])
    folder.refresh()
    first, before = folder.editions["1001"], time.time()
    assert first.since_unix_s <= before
    folder.refresh()
    looked = time.time()
    (tmp_path / "one_special.oem").write_text(oem(ORBIT))
    (tmp_path / "two.oem").write_text(oem(Orbit.through(CDM, 1)))
    folder.refresh()
    assert folder.editions["1001"] == first
    assert before <= folder.editions["2002"].since_unix_s <= looked
    restarted = DataFolder(tmp_path, ["1001", "2002"])
    restarted.refresh()
    assert restarted.editions["1001"].digest == first.digest


def test_the_service_hears_all_at_first_and_then_each_change_once_it_has_settled():
    notifier, editions = EphemerisNotifier(), {"1": Edition("a", 5), "2": Edition("b", 5)}
    first = notifier.news(editions, 5, now=100)
    assert (first.editions, first.others_gone_unix_s) == (editions, 5)
    assert notifier.news(editions, 5, now=101) is None
    editions = {"1": Edition("a", 5), "3": Edition("c", 101)}
    assert notifier.news(editions, 101, now=102) is None
    assert notifier.news(editions, 101, now=104).editions == {"2": ("", 101), "3": ("c", 101)}
    restless = [notifier.news({"1": Edition(str(t), t)}, t, now=t + 1) for t in range(200, 220)]
    assert sum(news is not None for news in restless) == 1
    assert notifier.news(editions, 101, now=90_000).others_gone_unix_s == 101


def test_a_file_that_was_there_before_the_launch_is_matched_once_its_object_is_listed(tmp_path):
    (tmp_path / "new.oem").write_text(oem(ORBIT))
    folder = DataFolder(tmp_path, ["7"])
    assert folder.refresh().choose(CDM, 0) is None
    folder.objects = frozenset({"7", "1001"})
    assert folder.refresh().choose(CDM, 0).file == "new.oem"
    assert "1001" in folder.editions


def test_the_agent_says_which_objects_have_current_stale_or_no_data(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    operators, now = Operators(tmp_path, ["1", "2", "3", "4"]), datetime.now(UTC)
    (ahead,) = cdms(crossing(80, *PRECISE.values(), TCA=f"{now + timedelta(days=1):%FT%T}"))
    (past,) = cdms(crossing(80, *PRECISE.values(), TCA=f"{now - timedelta(days=30):%FT%T}"))
    files = {"a": (ahead, 1), "b": (ahead, 25), "what-if": (ahead, 1), "d": (past, 1)}
    for number, (name, (cdm, age_h)) in enumerate(files.items(), 1):
        orbit = Orbit.through(cdm, object_id=str(number), created=now - timedelta(hours=age_h))
        (tmp_path / "alpha" / f"{name}.oem").write_text(oem(orbit))
    log_data(operators.identity("alpha"), DataFolder(tmp_path / "alpha", [*"1234"]).refresh())
    assert "Current data for 1 of 4 objects: 1." in caplog.text
    assert "The data for 2 is not dated within the last 24 hours" in caplog.text
    assert "There is no data for 3, 4 that reaches past now." in caplog.text
