"""What-ifs that prove real, and side requests that fail, as the tracker then sees them."""

import json

import pytest

import safemargin
from benchmarks.rig.cdms import kvn
from safemargin.feeds import what_ifs
from safemargin.feeds.provider import FeedError
from tests.feeds.polling import Poller, provider_for
from tests.feeds.stand_ins import WEB_PAGE, numbered, stand_in_for
from tests.feeds.test_providers import only
from tests.support.updates import Offline, cdm, sent


@pytest.fixture(params=["starlink", "tracss"])
async def stand_in(request, tmp_path):
    async with stand_in_for(request.param, tmp_path) as server:
        yield server


def add(stand_in, level, hour, trajectory, **changes):
    text, number = (
        kvn(cdm(level, hour, SAT1_EPHEMERIS_NAME=trajectory, **changes)),
        len(stand_in.rows),
    )
    if stand_in.name == "starlink":
        stand_in.add(number, file=text, trajectory1_id=trajectory)
    else:
        stand_in.rows.append((number + 1, text))
    return text.encode()


def add_candidate(stand_in, name):
    if stand_in.name == "tracss":
        stand_in.ocms[name] = "CANDIDATE"
        return None
    stand_in.trajectories.append({"id": name, "upload_type": "candidate"})
    return stand_in.trajectories[-1]


def tracker_after(poller):
    tracker = Offline()
    for raw, is_hypothetical, *_ in poller.delivered:
        tracker.send(sent(safemargin.assess(raw)[0], is_hypothetical=is_hypothetical))
    return tracker


def level_after(poller):
    return tracker_after(poller).listed()[0]["level"]


def kept_by(poller):
    return [name for name in poller.cursor if name.startswith("what-if/")]


async def lose_patience(poller):
    for _ in range(2):
        with pytest.raises(FeedError, match="HTTP 500"):
            await poller.poll()
    return await poller.poll()


@only("starlink")
@pytest.mark.parametrize("upload_type", ["candidate", "definitive"])
@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(("old", "new"), [("clear", "concern"), ("concern", "clear")])
async def test_an_adopted_candidate_decides(stand_in, upload_type, restarts, old, new):
    candidate, poller = add_candidate(stand_in, "offer"), Poller(provider_for(stand_in))
    add(stand_in, old, 1, "flown")
    offered = add(stand_in, new, 2, "offer")
    await poller.poll()
    assert (await poller.poll(), level_after(poller)) == ([], old)

    candidate.update(upload_type=upload_type, screened_status="candidate_to_definitive")
    if restarts:
        poller.provider = provider_for(stand_in)
    assert (await poller.poll(), await poller.poll(), kept_by(poller)) == ([offered], [], [])
    assert (level_after(poller), tracker_after(poller).posts[-1]) == (new, new)


@only("starlink")
async def test_a_candidate_waits_for_both_trajectories_and_outlasts_a_refused_list(stand_in):
    first, second = (add_candidate(stand_in, name) for name in ("flown", "theirs"))
    offered, poller = stand_in.add(1), Poller(provider_for(stand_in))
    await poller.poll()
    first["screened_status"] = "candidate_to_definitive"
    assert await poller.poll() == []
    poller.provider, stand_in.side_status = provider_for(stand_in), 403
    assert await poller.poll() == []
    second["screened_status"], stand_in.side_status = "candidate_to_definitive", None
    assert await poller.poll() == [offered]


@only("starlink")
async def test_only_the_latest_candidates_are_kept_and_only_until_their_tca(stand_in, monkeypatch):
    monkeypatch.setattr(what_ifs, "_MAX_PENDING", 3)
    add_candidate(stand_in, "offer")
    for hour in range(5):
        add(stand_in, "clear", hour, "offer")
    add(stand_in, "clear", 5, "offer", TCA="2020-01-01T00:00:00")
    poller = Poller(provider_for(stand_in))
    await poller.poll()
    kept = {poller.cursor.get(name, what_ifs.PendingWhatIf).raw for name in kept_by(poller)}
    assert kept == {delivery.raw for delivery in poller.delivered[2:5]}
    monkeypatch.setattr(what_ifs, "_is_over", lambda tca: True)
    assert (await poller.poll(), kept_by(poller)) == ([], [])


async def test_while_the_look_up_fails_a_concern_pages_and_no_clear_ends_it(stand_in):
    add_candidate(stand_in, "offer")
    add(stand_in, "clear", 1, "flown")
    poller = Poller(provider_for(stand_in))
    await poller.poll()

    stand_in.side_status = 500
    cdms = [add(stand_in, "concern", 2, "next"), add(stand_in, "clear", 3, "offer")]
    assert await lose_patience(poller) == cdms
    real = add(stand_in, "watch", 4, "last")
    assert (await poller.poll(), await poller.poll()) == ([real], [])
    assert (level_after(poller), tracker_after(poller).posts) == ("concern", ["concern"])
    assert [fault.cause for fault in poller.faults] == ["status"] * 3

    poller.provider, stand_in.side_status = provider_for(stand_in), None
    assert (await poller.poll(), level_after(poller), len(poller.faults)) == ([real], "watch", 3)


@only("starlink")
async def test_a_candidate_s_concern_counts_when_its_adoption_cannot_be_checked(stand_in):
    add_candidate(stand_in, "offer")
    add(stand_in, "clear", 1, "flown")
    concern, poller = add(stand_in, "concern", 2, "offer"), Poller(provider_for(stand_in))
    await poller.poll()
    stand_in.side_status = 500
    assert (await lose_patience(poller), level_after(poller)) == ([concern], "concern")


@pytest.mark.parametrize(
    ("status", "text"),
    [(403, WEB_PAGE), (404, WEB_PAGE), (200, '[{"TRAJ_BASIS": "OPERATIONAL"}, {"TRAJ_BASIS": "CA')],
    ids=["a gateway's 403", "a gateway's 404", "cut short"],
)
async def test_a_look_up_that_the_api_did_not_answer_ends_no_concern(stand_in, status, text):
    add_candidate(stand_in, "offer")
    add(stand_in, "concern", 1, "flown")
    add(stand_in, "clear", 2, "offer")
    poller, stand_in.side_status, stand_in.side_text = Poller(provider_for(stand_in)), status, text
    for _ in range(2):
        with pytest.raises(FeedError):
            await poller.poll()
    await poller.poll()
    assert (level_after(poller), len(poller.faults)) == ("concern", 1)


@only("starlink")
async def test_a_list_that_refuses_its_own_token_is_read_afresh_and_ends_no_concern(stand_in):
    add(stand_in, "concern", 1, "flown")
    poller = Poller(provider_for(stand_in))
    await poller.poll()
    stand_in.trajectories.append({"id": "trial", "upload_type": "hypothetical"})
    trial, stand_in.side_status = add(stand_in, "clear", 2, "trial"), 400
    with pytest.raises(FeedError, match="HTTP 400 to its token"):
        await poller.poll()
    stand_in.side_status = None
    assert (await poller.poll(), level_after(poller)) == ([trial], "concern")


@only("starlink")
async def test_a_file_that_a_gateway_refused_is_asked_for_again(stand_in):
    stand_in.file_statuses, stand_in.side_text = {"cdm-0": 404}, WEB_PAGE
    stand_in.add(0, file="")
    poller = Poller(provider_for(stand_in))
    await poller.poll()
    stand_in.file_statuses.clear()
    assert await poller.poll() == [kvn(numbered(0)).encode()]


async def test_a_look_up_that_asks_for_a_pause_always_gets_it(stand_in):
    add(stand_in, "concern", 1, "flown")
    poller, stand_in.side_status = Poller(provider_for(stand_in)), 429
    for _ in range(4):
        with pytest.raises(FeedError) as raised:
            await poller.poll()
        assert raised.value.wait_s == 60


@only("tracss")
@pytest.mark.parametrize("name", ["OCM 2/x", "é & #1+", "NONE 2", "a,b", ">a", "a...b", "why?"])
async def test_a_candidate_of_any_name_ends_no_concern(stand_in, name):
    for hour, candidate in enumerate((name, "plain"), 2):
        add_candidate(stand_in, candidate)
        add(stand_in, "clear", hour, candidate)
    add(stand_in, "concern", 1, "real, too")
    add(stand_in, "clear", 0, "real 1/x")
    poller = Poller(provider_for(stand_in))
    await poller.poll()
    assert [one.is_hypothetical for one in poller.delivered] == [True, True, False, False]
    assert (level_after(poller), poller.faults) == ("concern", [])


@only("starlink")
async def test_a_row_without_a_file_blocks_nothing_and_a_failed_file_comes_later(stand_in):
    stand_in.file_statuses = {"cdm-0": 403, "cdm-1": 500, "cdm-2": 503}
    for number in range(3):
        stand_in.add(number, file="")
    good, poller = stand_in.add(3), Poller(provider_for(stand_in))
    *rows, last = await poller.poll()
    assert ([json.loads(row)["id"] for row in rows], last) == (list(stand_in.file_statuses), good)

    poller.provider = provider_for(stand_in)
    for number in (2, 1):
        del stand_in.file_statuses[f"cdm-{number}"]
        assert await poller.poll() == [kvn(numbered(number)).encode()]
    assert (len(poller.faults), list(poller.cursor)) == (2, ["position"])


@only("tracss")
@pytest.mark.parametrize(
    ("ocm", "are_what_ifs"),
    [
        ({"TRAJ_BASIS": "OPERATIONAL", "COMMENT": "was candidate 3"}, [False, False]),
        ({"ocms": [{"trajBasis": "PREDICTED", "filename": "candidate.txt"}]}, [False, False]),
        ({"ocms": [{"traj": [{"trajBasis": "candidate"}]}]}, [True, True]),
        ([{"TRAJ_BASIS": "CANDIDATE"}, {"TRAJ_BASIS": "OPERATIONAL"}], [False, True]),
        ({"ocmType": "CANDIDATE"}, [False, True]),
    ],
    ids=["in a comment", "in a file's name", "nested", "both", "no basis"],
)
async def test_only_traj_basis_makes_a_what_if_and_in_doubt_a_concern_is_real(
    stand_in, ocm, are_what_ifs
):
    stand_in.ocms = {"ours": ocm, "trial": "CANDIDATE"}
    for level, hour, name in (("concern", 1, "ours"), ("clear", 2, "ours"), ("clear", 3, "trial")):
        add(stand_in, level, hour, name)
    poller = Poller(provider_for(stand_in))
    await poller.poll()
    assert [cdm.is_hypothetical for cdm in poller.delivered] == [*are_what_ifs, True]


@only("tracss")
async def test_a_candidate_s_concern_is_posted_once_its_id_is_also_operational(stand_in):
    add_candidate(stand_in, "offer")
    add(stand_in, "clear", 1, "flown")
    concern, poller = add(stand_in, "concern", 2, "offer"), Poller(provider_for(stand_in))
    await poller.poll()
    assert level_after(poller) == "clear"
    stand_in.ocms["offer"] = [{"TRAJ_BASIS": "CANDIDATE"}, {"TRAJ_BASIS": "OPERATIONAL"}]
    assert (await poller.poll(), await poller.poll()) == ([concern], [])
    assert tracker_after(poller).posts == ["concern"]
