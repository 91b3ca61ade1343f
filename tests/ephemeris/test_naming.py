"""Whose ephemeris a file is."""

from pathlib import PurePath
from types import SimpleNamespace

import pytest

from safemargin.ephemeris.naming import owner_of

OBJECTS = {"25994": "1999-068A", "48430": "2021-040C", "2729": None, "2026": None, "5": None}


def is_of(owner, number, international=None):
    return owner.is_of(SimpleNamespace(designator=number, international_designator=international))


@pytest.mark.parametrize(
    ("header", "path", "whose"),
    [
        (("025994", "TERRA"), "48430/48430.oem", "25994"),
        (("1999-068A", "TERRA"), "48430/48430.oem", "25994"),
        (("99068a",), "a/b.oem", "25994"),
        (("UNKNOWN", "25994"), "a/b.oem", "25994"),
        (("2001-001A",), "25994/25994.oem", None),
        (("77777",), "25994/25994.oem", "25994"),
        (("77777",), "25994/latest.oem", None),
        (("77777",), "a/25994_against_77777.oem", None),
        (("1999-068-A",), "a/b.oem", "25994"),
        (("2000-000A",), "a/25994.oem", "25994"),
        (("99999",), "25994/latest.oem", "25994"),
        (("3",), "a/MEME_48430_HERON-3_2781200_oper__unclassified.txt", "48430"),
        (("77777", "STARLINK-25994"), "a/STARLINK-25994.txt", None),
        (("5",), "25994/latest.oem", "25994"),
        (("00005",), "25994/latest.oem", "5"),
        (("5",), "a/latest.oem", "5"),
        ((), "a/TEME_48430_HERON-3_2781200_oper__unclassified.txt", "48430"),
        ((), "25994/MEME_48430_STARLINK-2729_0291124_Operational_1359285900.txt", "48430"),
        ((), "25994/MEME_77777_STARLINK-2729_0291124_Operational_1359285900.txt", None),
        ((), "a/sat-25994.2026-12-21.txt", "25994"),
        ((), "48430/plan_1999-068A.txt", "25994"),
        ((), "48430/STARLINK-2729_2026-12-21_run5.txt", "48430"),
        ((), "2021-040C/latest.txt", "48430"),
        ((), "a/5.txt", "5"),
        (("UNKNOWN",), "a/latest.txt", None),
    ],
)
def test_the_header_decides_and_then_the_name_and_then_the_folder(header, path, whose):
    owner = owner_of(header, PurePath(path), OBJECTS)
    known = {number: international for number, international in OBJECTS.items() if international}
    objects = known if owner.international else OBJECTS
    assert [number for number in objects if is_of(owner, number, objects[number])] == [
        whose
    ] * bool(whose)


@pytest.mark.parametrize("known", [(), ("T0449",), ("270449",)])
@pytest.mark.parametrize("written", ["T0449", "270449"])
def test_alpha_5_and_six_digits_name_the_same_object(written, known):
    for ids, name in [((written,), "x.oem"), ((), f"{written}.e"), ((), f"MEME_{written}_X.txt")]:
        owner = owner_of(ids, PurePath("a", name), known)
        assert sorted(owner.names) == ["270449", "T0449"]
        assert [is_of(owner, n) for n in ("T0449", "270449", "449")] == [True, True, False]
        assert owner.number in (known or [written])


def test_the_name_serves_where_a_cdm_has_no_international_designator():
    owner = owner_of(("1999-068A",), PurePath("a/25994.oem"), ())
    assert (is_of(owner, "25994", "UNKNOWN"), is_of(owner, "48430")) == (True, False)
