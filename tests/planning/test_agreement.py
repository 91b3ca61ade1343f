"""The planner and the board count the same CDMs, so one is never clear while the other is not."""

from itertools import product

from benchmarks.rig.cdms import kvn
from safemargin.assessment import Policy
from safemargin.assessment.provenance.identity import Source
from safemargin.cdm import read_bytes
from safemargin.planning import BurnSettings, scenarios_of
from safemargin.tracking.evidence.precedence import decide
from safemargin.tracking.evidence.update import Update
from tests.support.updates import GEOMETRY, at, cdm, update

NOW = at(30)
SOURCES = [
    {},
    {"ORIGINATOR": "OTHER"},
    {"SAT1_EPHEMERIS_NAME": "N/A"},
    {"SAT1_EPHEMERIS_NAME": "a"},
]


def test_the_planner_counts_the_cdms_that_stand_on_the_board():
    for old, new, source, hour in product(GEOMETRY, GEOMETRY, SOURCES, (2, 50, None)):
        sent = {"old": update(old, 1), "new": update(new, hour, **source)}
        board = decide([Update(id=id, received=NOW, assessment=one) for id, one in sent.items()])
        text = kvn(cdm(old, 1), cdm(new, hour, **source)).encode()
        outcomes = [reading.outcome for reading in read_bytes(text, "test")]
        (scenario,) = scenarios_of(outcomes, "1001", Policy(), BurnSettings(), NOW)
        counted = {one.before.level for one in scenario.passes}
        standing = {finding.level for finding in board.standing}
        # A concern is planned for even if its source has since sent a CDM that cannot be flown.
        assert counted == standing or (counted, standing) == ({"concern"}, {"concern", "unknown"})


def test_a_feeds_tag_makes_another_source_of_one_originator():
    usual, optical = (Source.of(update("clear", 1), tag=tag) for tag in (None, "optical"))
    assert not usual.speaks_for(optical)
    assert not optical.speaks_for(usual)
    assert optical.speaks_for(optical)
