"""The folder, and how a file that is still being written is told from a finished one."""

import asyncio
import gzip
import os
import sys
import time

import pytest

import safemargin
from benchmarks.rig.cdms import WRITERS, json_array, kvn, table, xml
from safemargin.cdm import read_bytes
from safemargin.cdm.truncation import Completeness, completeness_of
from safemargin.feeds.folder import CUT_S, DOUBTFUL_S, Folder
from safemargin.feeds.provider import FeedError
from safemargin.feeds.settings import FeedSettings
from tests.feeds.polling import Poller
from tests.feeds.stand_ins import numbered

JUST_NOW = -3600  # With this age a file stays new, however long a slow machine takes to read it.


def folder_at(path, settle_s=0, **options):
    return Folder(FeedSettings.exactly(feed_settle_s=settle_s), path, **options)


def write(path, content, age_s=0):
    content = content.encode() if isinstance(content, str) else content
    path.write_bytes(content)
    os.utime(path, (time.time() - age_s,) * 2)
    return content


@pytest.mark.parametrize("writer", [kvn, xml, json_array, table])
@pytest.mark.slow
def test_no_first_part_of_a_message_passes_for_all_of_it(writer):
    whole = writer(numbered(1, SAT1_CNDOT_NDOT="1e-5", SAT2_CNDOT_NDOT="1e-5")).encode()
    endings = [completeness_of(list(read_bytes(whole[:n], ""))[-1]) for n in range(len(whole) + 1)]
    assert Completeness.WHOLE not in endings[: len(whole.rstrip())]
    assert endings[-1] is Completeness.WHOLE
    assert endings.count(Completeness.DOUBTFUL) < 12


async def test_each_file_is_sent_once_and_a_file_that_grows_only_for_its_news(tmp_path):
    (tmp_path / "in" / ".hidden").mkdir(parents=True)
    for name in ("in/.hidden/a", ".b", "c.part", "d.filepart"):
        write(tmp_path / name, kvn(numbered(0)))
    os.mkfifo(tmp_path / "pipe")
    single = write(
        tmp_path / "in" / os.fsdecode(b"caf\xe9.xml"), xml(numbered(1)).replace("\n", "\r\n")
    )
    write(tmp_path / "many.kvn", kvn(numbered(2), numbered(3)))
    junk = write(tmp_path / "note.txt", "Dear operator")
    write(tmp_path / "z.gz", gzip.compress(kvn(*map(numbered, range(10, 610))).encode()))
    poller = Poller(folder_at(tmp_path))
    cdms = [kvn(numbered(number)).encode() for number in range(610)]
    assert await poller.poll() == [single, *cdms[2:4], junk, *cdms[10:]]
    assert await poller.poll() == []

    poller.provider = folder_at(tmp_path)
    os.utime(tmp_path / "z.gz", (1, 1))
    write(tmp_path / "many.kvn", b"".join(cdms[2:5]))
    write(tmp_path / "note.txt", cdms[5])
    (tmp_path / "c.part").rename(tmp_path / "c")
    assert await poller.poll() == [cdms[0], cdms[4], cdms[5]]

    (tmp_path / "z.gz").unlink()
    await poller.poll()
    assert (len(list(poller.cursor)), poller.faults) == (4, [])


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.slow
async def test_a_file_that_stalls_halfway_is_not_read_half(tmp_path, writer):
    whole, poller = writer(numbered(1), numbered(2)), Poller(folder_at(tmp_path))
    for size in (0, 5, len(whole) // 3, len(whole) - 60):
        write(tmp_path / "upload", whole[:size], age_s=DOUBTFUL_S + 1)
        assert await poller.poll() == []
    write(tmp_path / "upload", whole)
    assert len(await poller.poll()) == 2


async def test_a_file_that_stays_short_is_sent_in_the_end_and_what_cannot_be_is_reported(tmp_path):
    bare, cut = kvn(numbered(1, sigmas2=None)), kvn(numbered(2))[:500]
    poller = Poller(folder_at(tmp_path))
    for age_s, expected in ((JUST_NOW, []), (DOUBTFUL_S + 1, [bare]), (CUT_S + 1, [cut])):
        write(tmp_path / "bare", bare, age_s)
        write(tmp_path / "cut", cut, age_s)
        assert [raw.decode() for raw in await poller.poll()] == expected
    write(tmp_path / "two.json", json_array(numbered(3), numbered(4))[:-200], CUT_S + 1)
    (whole,), (remains,) = map(safemargin.assess, await poller.poll())
    assert (whole.message_id, remains.message_id) == tuple(
        numbered(n)["MESSAGE_ID"] for n in (3, 4)
    )
    assert remains.designators
    assert ["two.json" in str(fault) for fault in poller.faults] == [True]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows who has a file open")
async def test_a_last_poll_waits_for_files_to_settle_and_leaves_one_that_is_open(tmp_path, caplog):
    ready, hasty = write(tmp_path / "ready", kvn(numbered(1))), Poller(folder_at(tmp_path, 60))
    assert await hasty.poll() == []
    with (tmp_path / "open").open("w") as file:
        print(kvn(numbered(2)), file=file, flush=True)
        assert await Poller(folder_at(tmp_path, 0.2, is_last_poll=True)).poll() == [ready]
    assert "open for the next run" in caplog.text


async def test_a_folder_that_goes_away_is_a_fault_and_forgets_nothing(tmp_path):
    (inbox := tmp_path / "inbox").mkdir()
    write(inbox / "a", kvn(numbered(1)))
    poller = Poller(folder_at(inbox))
    assert len(await poller.poll()) == 1
    inbox.rename(tmp_path / "away")
    with pytest.raises(FeedError, match="cannot read"):
        await poller.poll()
    (tmp_path / "away").rename(inbox)
    assert await poller.poll() == []


async def test_the_oldest_file_goes_first_even_if_its_ending_makes_it_wait(tmp_path, monkeypatch):
    first = write(tmp_path / "M1.kvn", kvn(numbered(1, height_m=900)), age_s=7200)
    corrected = write(tmp_path / "M1-corrected.kvn", kvn(numbered(1, height_m=5)), age_s=600)
    poller = Poller(folder_at(tmp_path))
    assert await poller.poll() == [first, corrected]

    first = write(tmp_path / "M2.kvn", kvn(numbered(2, sigmas2=None)), JUST_NOW + 1)
    corrected = write(tmp_path / "M2 (1).kvn", kvn(numbered(2)), JUST_NOW)
    assert await poller.poll() == []
    monkeypatch.setattr("safemargin.feeds.folder.DOUBTFUL_S", 0)
    assert await poller.poll() == [first, corrected]


async def test_links_are_followed_once_and_a_broken_one_is_reported_once(tmp_path):
    inbox, other = tmp_path / "inbox", tmp_path / "other"
    for folder in (inbox, other / "upload.tmp" / "deep"):
        folder.mkdir(parents=True)
    write(other / "upload.tmp" / "deep" / "a", kvn(numbered(0)))
    linked = write(other / "a", kvn(numbered(1)))
    for link, target in ((inbox / "x", other), (inbox / "y", other), (other / "loop", inbox)):
        link.symlink_to(target)
    (inbox / "broken").symlink_to(tmp_path / "unmounted")
    poller = Poller(folder_at(inbox))
    assert (await poller.poll(), await poller.poll()) == ([linked], [])
    assert ["broken" in str(fault) for fault in poller.faults] == [True]


async def test_a_file_that_is_replaced_with_the_same_size_and_date_is_read_again(tmp_path):
    poller, path = Poller(folder_at(tmp_path)), tmp_path / "latest.kvn"
    for number, is_news in ((1, True), (2, True), (2, False)):
        await asyncio.sleep(0.02)  # past the file system's tick
        cdm = write(path, kvn(numbered(number)))
        os.utime(path, (1e9, 1e9))
        assert await poller.poll() == [cdm] * is_news


async def test_a_file_that_was_sent_in_part_is_a_problem_until_it_is_removed(tmp_path):
    whole = gzip.compress("".join(kvn(numbered(n)) for n in range(300)).encode())
    write(file := tmp_path / "cut.gz", whole[: len(whole) // 2], age_s=2 * CUT_S)
    poller = Poller(folder_at(tmp_path))
    for provider in (poller.provider, poller.provider, folder_at(tmp_path)):  # The last restarts.
        poller.provider = provider
        await poller.poll()
        assert "cut.gz is damaged" in str(poller.problem)
    file.unlink()
    await poller.poll()
    assert poller.problem is None


async def test_a_file_that_cannot_be_read_is_reported_once_and_sent_when_it_can_be(
    tmp_path, monkeypatch
):
    cdm, poller = write(tmp_path / "a", kvn(numbered(1))), Poller(folder_at(tmp_path))
    monkeypatch.setattr("safemargin.feeds.folder.DOUBTFUL_S", 0)
    with monkeypatch.context() as patch:  # Permissions would not stop root.
        patch.setattr("safemargin.feeds.folder._scan", lambda *_: None)
        assert (await poller.poll(), await poller.poll(), len(poller.faults)) == ([], [], 1)
        assert poller.problem == f"cannot read {tmp_path / 'a'}"
    assert (await poller.poll(), poller.problem) == ([cdm], None)
