import gzip
import io
import json
import random
import re
import tracemalloc
from contextlib import suppress

import pytest

import safemargin
from benchmarks.rig.cdms import (
    COVARIANCE,
    WRITERS,
    crossing,
    json_array,
    json_lines,
    kvn,
    table,
    xml,
)
from safemargin import Assessment, Rejection
from safemargin.cdm import read_paths, read_record

GOOD = crossing(correlation=0.3)
FIRST, LAST = crossing(MESSAGE_ID="first"), crossing(MESSAGE_ID="last")
MIB = 1 << 20


def only_rejection(data):
    (result,) = safemargin.assess(data)
    assert isinstance(result, Rejection), result
    return result


def outline(data):
    return [
        r.message_id if isinstance(r, Assessment) else "rejected" for r in safemargin.assess(data)
    ]


BAD_FIELDS = [
    ({"SAT1_X": "NaN"}, "bad_value", "OBJECT1 X is 'NaN'"),
    ({"SAT2_CT_T": "1e999"}, "bad_value", "OBJECT2 CT_T is '1e999'"),
    ({"SAT2_Z_DOT": "1e200"}, "bad_value", "OBJECT2 Z_DOT"),
    ({"SAT2_Y": "0x10"}, "bad_value", "OBJECT2 Y"),
    ({"SAT2_Y": "1_0"}, "bad_value", "OBJECT2 Y"),
    ({"SAT2_Y": "1,234.5"}, "bad_value", "group separators"),
    ({"SAT2_X_UNIT": "ft"}, "bad_unit", "OBJECT2 X is in [ft]; expected [km] or [m]"),
    ({"SAT2_X_DOT_UNIT": "km"}, "bad_unit", "OBJECT2 X_DOT is in [km]"),
    ({"SAT1_REF_FRAME": "TEME"}, "bad_frame", "OBJECT1 REF_FRAME is 'TEME'"),
    ({"SAT2_REF_FRAME": "ITRF"}, "bad_frame", "EME2000 for OBJECT1 and ITRF for OBJECT2"),
    ({"SAT2_REF_FRAME": None}, "missing_field", "OBJECT2 REF_FRAME"),
    ({"SAT1_ORBIT_CENTER": "MARS"}, "bad_frame", "ORBIT_CENTER"),
    ({"SAT1_Y_DOT": "0"}, "bad_state", "OBJECT1 state"),
    ({"SAT1_Y_DOT": "0", "SAT1_X_DOT": "7"}, "bad_state", "no RTN frame"),
    ({"SAT1_X": "0"}, "bad_state", "no RTN frame"),
    ({"SAT2_OBJECT_DESIGNATOR": None}, "missing_field", "OBJECT2 OBJECT_DESIGNATOR"),
    ({"TCA": None}, "missing_field", "TCA is missing"),
    ({"TCA": "2031-02-30T00:00:00"}, "bad_value", "TCA"),
    ({"TCA": "2031-366T00:00:00"}, "bad_value", "no day 366"),
    ({"TCA": "03/04/2031 12:00:00"}, "bad_value", "expected YYYY-MM-DD"),
]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(("changes", "cause", "words"), BAD_FIELDS)
def test_a_bad_field_is_named_and_costs_no_other_message(write, changes, cause, words):
    first, bad, last = safemargin.assess(write(FIRST, crossing(**changes), LAST))
    assert (first.message_id, last.message_id) == ("first", "last")
    assert (bad.cause, bad.source, bad.message_id) == (cause, "<data>", "M-1")
    assert words in bad.error
    assert bad.error.startswith("line ")


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "empty"),
        (b" \r\n\n", "empty"),
        (gzip.compress(b""), "empty"),
        (random.Random(1).randbytes(5000), "binary"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        ("Dear operator, please find attached", "no CDM"),
        ("[]", "no CDM"),
        pytest.param("[]" * 500_000, "no message in it", id="endless brackets"),
        pytest.param("<ndm>" + "<!---->" * 500_000, "no message in it", id="endless comments"),
        ('{"error": "not logged in"}', "no key of a CDM"),
        ("<html><body>Sign in</body></html>", "no <cdm>"),
        (table(GOOD).partition("\n")[0], "no rows"),
        ('[{"CDM_ID": "1", "TCA": "2031-01-01T00:00:00", "MIN_RNG": "5"}]', "cdm_public"),
        ("CDM_ID,TCA,MIN_RNG,SAT_1_ID,SAT_2_ID\n1,2031-01-01T00:00:00,5,1,2\n", "no states"),
        (xml(GOOD).replace("<cdm", '<!DOCTYPE cdm [<!ENTITY a "b">]>\n<cdm'), "DTD"),
        (xml(GOOD).replace("</TCA>", "</TAC>"), "not well formed"),
        (kvn(GOOD) + "X = 1 [km]\n", "OBJECT2 X is given twice"),
        (kvn(GOOD) + "TCA = 2040-001T00:00:00\n", "TCA is given twice"),
        (xml(GOOD).replace("<Y ", "<X>1</X><Y ", 1), "OBJECT1 X is given twice"),
        (json.dumps(GOOD)[:-1] + ', "SAT2_X": 1}', "OBJECT2 X is given twice"),
        (table(GOOD | {"sat2_x": "1"}), "OBJECT2 X is given twice"),
        (json.dumps(GOOD | {"SAT1_X": [1, 2]}), "OBJECT1 X"),
        (json.dumps(GOOD | {"SAT1_X": True}), "OBJECT1 X"),
        (json.dumps(GOOD | {"SAT1_X": float("nan")}), "OBJECT1 X"),
        (table(GOOD | {"SAT1_X": "7,000"}), "decimal point"),
        (kvn(GOOD)[: -len("5.0 [m**2]\n")], "cut short"),
        (kvn(GOOD)[:-4], "cut short"),
        (kvn(crossing(sigmas2=None)) + "CR_", "cut short"),
        (gzip.compress(kvn(GOOD).encode())[:-30], "gzip"),
    ],
)
def test_a_refusal_names_its_cause(data, words):
    assert words in only_rejection(data).error


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
def test_a_message_cut_short_is_one_rejection(write, share):
    text = write(GOOD)
    assert only_rejection(text[: int(len(text) * share)])


@pytest.mark.parametrize("write", [table, lambda flat: re.sub(r" \[.*]", "", kvn(flat))])
@pytest.mark.parametrize(("style", "to_m2"), [(".1f", 1), (".6e", 1), (".3E", 1), (".4f", 1e-6)])
def test_a_cut_that_changes_the_size_of_the_last_variance_is_refused(write, style, to_m2):
    flat = crossing(sigmas1=(100, 200, 100), sigmas2=(100, 200, 400))
    terms = [f"SAT{n}_{key}" for n in (1, 2) for key in COVARIANCE]
    flat |= {key: format(float(flat.pop(key)) * to_m2, style) for key in terms}
    text, last = write(flat).rstrip(), flat["SAT2_CN_N"]
    assert text.endswith(last)
    assert outline(text) == outline(text + "\n") != ["rejected"]
    for size in range(1, len(last)):
        with suppress(ValueError):
            if float(last[:size]) > float(last) / 2:
                continue
        rejection = only_rejection(text[: size - len(last)])
        assert (rejection.cause, rejection.designators) == ("malformed", ("1001", "2002"))


@pytest.mark.parametrize("joint", ["", "\n"])
@pytest.mark.parametrize("write", [kvn, xml, json_lines])
@pytest.mark.slow
def test_a_cut_anywhere_costs_no_neighbour(write, joint):
    text = write(GOOD)
    for end in range(20, len(text), 3):
        found = outline(write(FIRST) + text[:end] + joint + write(LAST))
        assert (found[0], found[-1]) == ("first", "last"), text[:end]
        assert len(found) <= 3, text[:end]


@pytest.mark.parametrize("write", [json_array, xml])
def test_a_list_that_is_never_closed_is_reported(write):
    text = write(FIRST, LAST).rstrip().rpartition("\n")[0]
    assert outline(text) == ["first", "last", "rejected"]


def test_a_message_that_lost_its_opening_tag_is_reported_even_after_a_bad_one():
    text = xml(FIRST).replace("</TCA>", "") + xml(GOOD).replace("<cdm ", "<cmd ") + xml(LAST)
    assert outline(text) == ["rejected", "rejected", "last"]


def test_a_message_that_lost_its_head_costs_no_neighbour():
    text = kvn(crossing(90))
    assert outline(kvn(FIRST) + text.partition("\n")[2] + kvn(LAST)) == ["first", "M-1", "last"]
    headless = text[text.index("MISS_DISTANCE") :]
    assert outline(kvn(FIRST) + headless + kvn(LAST)) == ["first", "rejected", "last"]


def test_a_stray_quote_in_a_table_costs_one_row():
    text = table(FIRST, GOOD, LAST).replace("M-1", '"M-1')
    assert outline(text) == ["first", "rejected", "last"]


def test_a_damaged_archive_keeps_the_messages_before_the_damage():
    packed = gzip.compress(kvn(FIRST, GOOD, LAST).encode())
    assert outline(packed[:-4]) == ["first", "M-1", "last", "rejected"]


@pytest.mark.parametrize("write", WRITERS)
def test_the_message_that_a_damaged_archive_ends_in_is_its_rejection(write):
    packed = gzip.compress(write(FIRST, LAST).encode(), compresslevel=0)
    first, last = safemargin.assess(packed[:-200])
    assert (first.message_id, last.message_id, last.cause) == ("first", "last", "malformed")
    assert "gzip" in last.error


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.slow
def test_a_huge_message_is_refused_in_little_memory_and_costs_no_other(write, tmp_path):
    before, after = write(FIRST, GOOD | {"NOTE": "@"}, LAST).split("@")
    with (tmp_path / "huge").open("w") as file:
        file.writelines([before, *["x" * MIB] * 80, after])
    safemargin.assess(kvn(GOOD))
    tracemalloc.start()
    first, huge, last = (reading.outcome for reading in read_paths([tmp_path / "huge"]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (first.message_id, huge.cause, last.message_id) == ("first", "too_large", "last")
    assert "1 MiB" in huge.error
    assert peak < 20 * MIB


@pytest.mark.parametrize(
    ("opening", "closing", "around"),
    [
        ("[", "]", "{}"),
        ("[", "", "{}"),
        ('{"a":', "}", "{}"),
        ('{"TCA":', "}", "{}"),
        ("[", "]", '{{"TCA": {}}}'),
        ("<a>", "</a>", "{}"),
        ("<a>", "", "<cdm>{}</cdm>"),
        ("<cdm>", "</cdm>", "{}"),
    ],
)
@pytest.mark.slow
def test_deep_nesting_is_one_rejection(opening, closing, around):
    rejection = only_rejection(around.format(opening * 200_000 + closing * 200_000))
    assert (rejection.cause, "nesting" in rejection.error) == ("too_large", True)


def test_a_record_has_limits_on_its_unpacked_size_and_its_rejections():
    packed = io.BytesIO()
    with gzip.GzipFile(fileobj=packed, mode="w") as archive:
        archive.writelines([b" " * MIB] * 40)
    assert "16 MiB" in list(read_record(packed.getvalue(), "test"))[-1].outcome.error
    flood = list(read_record(b"CCSDS_CDM_VERS = 1\n" * 5000, "test"))
    assert len(flood) == 1001
    assert "the rest was not read" in flood[-1].outcome.error


def test_paths_that_cannot_be_read_are_rejections(tmp_path):
    missing, empty = (r.outcome for r in read_paths([tmp_path / "absent", tmp_path]))
    assert (missing.cause, missing.source) == ("unreadable", str(tmp_path / "absent"))
    assert "folder is empty" in empty.error


SPLICES = [b"NaN", b"1e999", b"-", b"e-320", b"e25", b"\0", b"\n", b'"', b"<", b"{", b"[", b"]"]
SPLICES += [b"=", b",", b";", b"\xff", b"\\ud800", b"&#0;", b"9" * 400, b"<!--", b"0", b"\xc2\x85"]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.slow
def test_any_mutation_gives_an_assessment_or_a_rejection(write):
    rng, outcomes = random.Random(write.__name__), set()
    for _ in range(1500):
        data = bytearray(write(GOOD, LAST).encode(rng.choice(["utf-8"] * 9 + ["utf-16"])))
        if rng.random() < 0.05:
            data = bytearray(gzip.compress(data, mtime=0))
        for _ in range(rng.randint(1, 4)):
            at, length = rng.randrange(len(data) + 1), rng.choice([0, 0, 1, 3, 30, 10_000])
            copy = data[(start := rng.randrange(len(data) + 1)) : start + 60]
            data[at : at + length] = rng.choice([rng.choice(SPLICES), rng.randbytes(1), copy, b""])
        results = safemargin.assess(bytes(data))
        assert results
        for result in results:
            outcomes.add(type(result))
            json.dumps(result.model_dump(), allow_nan=False, default=str)
            assert type(result).model_validate_json(result.model_dump_json()) == result
    assert outcomes == {Assessment, Rejection}


def test_any_magnitudes_give_finite_numbers_or_a_rejection():
    rng = random.Random(2)
    numeric = [key for key in GOOD if key[5:6] in "XYZC" and key[5:7] != "CO" and key[:3] == "SAT"]
    flats = []
    for _ in range(3000):
        exponents = {
            key: rng.choice([-320, -160, -20, 0, 9, 14, 23]) for key in rng.sample(numeric, 4)
        }
        changes = {key: f"{rng.uniform(-9, 9):.3f}e{power}" for key, power in exponents.items()}
        flats.append(
            crossing(
                MISS_DISTANCE=None, COMMENT=f"HBR = 1e{rng.choice([-300, -3, 1, 20])}", **changes
            )
        )
    results = safemargin.assess(kvn(*flats))  # the model refuses NaN and infinity
    assert len(results) == len(flats)
    assert sum(isinstance(result, Assessment) for result in results) > 1000
