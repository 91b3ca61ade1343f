"""`--radii`: the user's table of each object's own radius."""

import json

import pytest

from benchmarks.rig import reference
from benchmarks.rig.cdms import assessed, crossing, kvn
from benchmarks.rig.cluster import run
from safemargin.assessment import Policy
from safemargin.assessment.radii import with_policy_radius
from safemargin.assessment.radii_file import read_radii
from safemargin.cdm import Cdm, read_bytes
from safemargin.stream.events import policy_digest


@pytest.mark.parametrize(
    ("radii", "changes", "radius_m", "is_assumed"),
    [
        ({1001: 55, "02002": 0.5}, {}, 55.5, False),
        ({1001: 55}, {}, 65, True),
        ({1001: 55}, {"SAT1_HBR": 3, "SAT2_HBR": 2}, 57, False),
        ({1001: 2, 2002: 1}, {}, 12, False),
        ({1001: 2, 2002: 1}, {"COMMENT": None}, 3, False),
        ({"2030-001A": 55, 2002: 1}, {"SAT1_INTERNATIONAL_DESIGNATOR": "2030-001A"}, 56, False),
        ({7: 55}, {}, 12, False),
    ],
)
def test_a_listed_radius_is_the_objects_own_and_a_larger_combined_one_wins(
    radii, changes, radius_m, is_assumed
):
    result = assessed(crossing(**changes), radii=radii)
    assert (result.hard_body_radius_m, "assumed_radius" in result.flags) == (radius_m, is_assumed)
    policy = Policy.exactly(radii=radii)
    once = with_policy_radius(
        next(read_bytes(kvn(crossing(**changes)).encode(), "test")).outcome, policy
    )
    assert with_policy_radius(Cdm.unpack(once).pack(), policy) == once


@pytest.mark.parametrize(
    "text",
    [
        "25544,55.5\n7,1\n",
        "ObjectID,HBR,HBRSigma,HBRSource,Mass\n25544,55.5,0,Primary,4e5\n7,1,0.2,RCS,3\n8,NaN,,,\n",
        "Radii\n\nname;HBR sigma;radius (m);NORAD ID\nSTATION;0,1;55,5;025544\n;;;\nB;0;1;7\n",
        '# ours\r\n"designator"\t"radius_m"\r\n25544\t3\r\n25544\t55.5\r\n7.0\t1\r\n9\t0\r\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_as_people_keep_them_are_read(text, encoding, tmp_path):
    (tmp_path / "radii").write_bytes(text.encode(encoding))
    assert read_radii(tmp_path / "radii") == {"25544": 55.5, "7": 1}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("25544,big\n", "line 1: 'big'"),
        ("id,radius\n1,2\n2,-3\n", "line 3: '-3'"),
        ("25544,55,5\n", "line 1: expected 2 cells"),
        ("1,2\n25544\n", "line 2: expected 2 cells"),
        ("id,radius_km\n1,0.05\n", "not a radius in metres"),
        ("id,diameter\n1,5\n", "not a radius in metres"),
        ("ObjectID,HBR\n", "holds no radius"),
    ],
)
def test_a_faulty_table_is_refused_with_its_line(text, words, tmp_path):
    (tmp_path / "radii").write_text(text)
    with pytest.raises(ValueError, match=words):
        read_radii(tmp_path / "radii")


@pytest.mark.slow
def test_the_flag_turns_a_clear_into_a_concern_and_changes_the_events_id(tmp_path):
    (tmp_path / "radii.csv").write_text("1001,55\n2002,1\n")
    done = run("assess", "--json", "--radii", tmp_path / "radii.csv", "-", stdin=kvn(crossing(140)))
    assert (assessed(crossing(140)).level, json.loads(done.stdout)["level"]) == ("clear", "concern")
    digests = {policy_digest(Policy.exactly(radii=radii)) for radii in (None, {1: 2}, {1: 3})}
    assert len(digests) == 3
    done = run("assess", "-", stdin="", env={"SAFEMARGIN_RADII": str(tmp_path / "absent")})
    assert (done.returncode, "cannot read" in done.stderr) == (2, True)


@pytest.mark.parametrize("name", ["area_pc_only.kvn", "one_radius_in_a_comment.kvn"])
@pytest.mark.slow
def test_radii_as_providers_write_them(name):
    done = run("assess", "--json", reference.folder("field") / name)
    (row,) = (row for row in reference.expected("field") if row["file"] == name)
    reference.assert_matches(json.loads(done.stdout), row)
