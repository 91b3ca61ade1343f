"""The pictures of a tracked conjunction."""

import re
from xml.etree import ElementTree

import pytest

from benchmarks.rig.cdms import assessed, crossing
from safemargin.tracking.board.history_chart import history_svg
from safemargin.tracking.board.pictures import encounter_svg
from tests.orbits.test_curved import SLOW, case
from tests.support.updates import private, tracked, update

CONCERN = update("concern", 1)


def test_a_private_result_is_drawn_from_its_public_cdm():
    assert tracked(CONCERN, private("clear", CONCERN)).picture_source() == CONCERN
    assert "No encounter picture" in encounter_svg(
        tracked(private("clear", CONCERN)).picture_source()
    )


@pytest.mark.parametrize(
    "flat",
    [
        crossing(0),
        crossing(sigmas1=(0, 100, 0), sigmas2=(0, 0, 3)),
        crossing(4e6),
        crossing(sigmas2=(0.01, 3e5, 0.01), correlation=0.99),
        crossing(sigmas1=None),
    ],
)
def test_pictures_of_extreme_shapes_are_finite(flat):
    conjunction = tracked(assessed(flat))
    for picture in (encounter_svg(conjunction.picture_source()), history_svg(conjunction.history)):
        assert ElementTree.fromstring(picture).tag.endswith("svg")
        assert not re.search(r"\b(nan|inf)\b", picture)


def words_in(picture):
    return " | ".join(ElementTree.fromstring(picture).itertext())


def test_the_picture_compares_the_curved_numbers_only_where_they_differ():
    assert "curved" not in words_in(encounter_svg(CONCERN))
    flat = update("clear", 1)
    curved = CONCERN.curved.model_copy(update={"pc": 2e-4, "margin_m": 0.0, "offset_s": -47.2})
    words = words_in(encounter_svg(flat.model_copy(update={"curved": curved})))
    for expected in ("curved 0.0 m", "flat 310 m", "curved 2.0e-04", "47 s before TCA"):
        assert expected in words


def test_a_pair_with_no_encounter_plane_still_has_its_curved_picture():
    made, _ = case(SLOW["high"], (1, 1), 30.0)
    made.states[1, 3:] = made.states[0, 3:]
    words = words_in(encounter_svg(made.assessed()))
    assert "curved 0.0 m" in words
    assert "Close-up" not in words
