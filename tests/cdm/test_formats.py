"""Every way of writing a message gives the same result as the clean one."""

import gzip
import json
import random
import re
from datetime import UTC, datetime

import pytest

import safemargin
from benchmarks.rig.cdms import (
    COVARIANCE,
    STATE,
    WRITERS,
    assessed,
    crossing,
    json_array,
    json_lines,
    kvn,
    table,
    xml,
)
from safemargin.cdm import Cdm, read_bytes, read_paths, read_record

FLAT = crossing(
    correlation=-0.5,
    COMMENT=None,
    SAT1_OBJECT_NAME="ØRSTED é [x]",
    SAT1_COMMENT_RADIUS="Operator Hard Body Radius = 2.5 [m]",
    SAT2_COMMENT_RADIUS="Exclusion Volume Radius = 4 [m]",
)
OTHER = crossing(90, MESSAGE_ID="M-2")
KVN, XML = kvn(FLAT), xml(FLAT)
NUMBERS = [f"SAT{n}_{key}" for n in (1, 2) for key in STATE + COVARIANCE]


def assert_same(data, *flats):
    assert safemargin.assess(data) == [assessed(flat) for flat in flats or [FLAT]]


def test_the_clean_message_has_its_radii_and_name():
    result = assessed(FLAT)
    assert (result.hard_body_radius_m, result.objects[0].name) == (6.5, "ØRSTED é [x]")


def keys_lowered(text):
    return re.sub(r"^[^=\n]*=", lambda key: key[0].lower(), text, flags=re.M)


def comments_above_objects(text):
    return re.sub(r"(OBJECT = .*\n(?:.*\n)*?)(COMMENT .*\n)", r"\2\1", text)


FORMS = {
    "kvn lower-case keys": keys_lowered(KVN),
    "kvn lower-case values": KVN.replace("EME2000", "eme2000").replace("= OBJECT", "= object"),
    "kvn upper-case units": KVN.replace("[km", "[KM").replace("[m", "[M"),
    "kvn other spellings of units": KVN.replace("m**2", "m^2").replace("km/s", "km/sec"),
    "kvn tabs": KVN.replace(" = ", "\t=\t").replace(" [k", "\t[k"),
    "kvn blank lines and indents": KVN.replace("\n", " \n\n  "),
    "kvn no spaces": KVN.replace(" = ", "=").replace(" [m", "[m").replace(" [k", "[k"),
    "kvn no-break spaces": KVN.replace(" = ", "\xa0=\xa0"),
    "kvn no units": re.sub(r" \[k?m.*\]", "", KVN),
    "kvn no last line end": re.sub(r" \[k?m.*\]", "", KVN).rstrip(),
    "kvn title": "Conjunction report, page 1 of 1\n[draft]\n=====\n\n" + KVN,
    "kvn comments": re.sub("^", "COMMENT X = 5, TCA = soon\n", KVN, flags=re.M),
    "kvn comments with =": KVN.replace("COMMENT ", "COMMENT ="),
    "kvn comments above objects": comments_above_objects(KVN),
    "kvn unknown and empty keys": KVN.replace(
        "TCA", "X_RAY = 1\nSEDR =\nHBR = [m]\nRCS = NaN\nTCA"
    ),
    "kvn repeated equal key": KVN.replace("Y_DOT = 7.5 ", "Y_DOT = 7500 [m/s]\nY_DOT = 7.5 "),
    "kvn fortran exponents": KVN.replace("= 7.5 ", "= +0.75D+01 "),
    "kvn version 2": KVN.replace("1.0\n", "2.0\nCLASSIFICATION = none\n", 1) + "CX_X = 1 [m**2]\n",
    "xml namespace": XML.replace("<cdm ", '<cdm xmlns="urn:ccsds:schema:ndmxml" '),
    "xml prefix": re.sub(r"<(/?)(\w)", r"<\1n:\2", XML).replace(" id=", ' xmlns:n="urn:x" id='),
    "xml one line": XML.replace("\n", ""),
    "xml no declaration": XML.partition("\n")[2],
    "xml no units": re.sub(' units="[^"]*"', "", XML),
    "xml comments": XML.replace("<cdm ", "<!-- <cdm> --><cdm ").replace(
        "<body>", "<body><!--</cdm>-->"
    ),
    "xml cdata": XML.replace(">TWO<", "><![CDATA[TWO]]><"),
    "xml nil": XML.replace("</header>", '<COLLISION_PROBABILITY nil="true"/></header>'),
    "xml unescaped ampersand": XML.replace("</header>", "<NOTE>R&D&nbsp;\x1b</NOTE></header>"),
    "xml prefix declared outside": '<r xmlns:n="urn:x">'
    + re.sub(r"<(/?)(\w)", r"<\1n:\2", XML.partition("\n")[2])
    + "</r>",
    "json typed by hand": json.dumps(FLAT | {"NOTE": "@"})
    .replace('"7.5"', "+7.5")
    .replace("@", "C:\\data"),
    "csv end-of-file mark": table(FLAT | {"SAT2_CN_N": None} | {"sat2_cn_n": "225.0\x1a"}),
    "json object": json.dumps(FLAT),
    "json numbers": json.dumps(FLAT | {key: float(FLAT[key]) for key in NUMBERS}),
    "json nulls and nesting": json.dumps(FLAT | {"SAT1_HBR": None, "extra": {"a": [1, "}"]}}),
    "json lower-case keys": json.dumps({key.lower(): value for key, value in FLAT.items()}),
    "json radius in a named comment": json.dumps(
        {k: v for k, v in FLAT.items() if k != "SAT2_COMMENT_RADIUS"}
        | {"SAT2_COMMENT_EXCLUSION_VOLUME_RADIUS": "Exclusion Volume Radius = 4.000000 [m]"}
    ),
    "json older dates": json.dumps(FLAT | {"TCA": "2031-03-03 12:30:15", "TCA_FRACTION": "250"}),
    "json tracss": json.dumps(
        {"count": 1, "tracssCdms": [{"TRACSS_CDM_VERS": "2.0"} | FLAT], "page": {"next": [2]}}
    ),
    "json tracss after other keys": json.dumps({"page": {"of": [1]}, "tracssCdms": [FLAT]}),
    "csv title that looks like a key": "Export = today\n" + table(FLAT),
    "csv error in an unneeded cell": table(FLAT | {"CCSDS_CDM_VERS": "#N/A"}) + "# end\n",
    "json no-break spaces": json.dumps(FLAT).replace(" Radius = ", "\xa0Radius\xa0=\xa0"),
    "kvn title that names satellites": "SAT1 X, and another\n" + KVN,
    "csv tabs": table(FLAT, delimiter="\t"),
    "csv spreadsheet": "Conjunctions;;\n;;\n"
    + table(FLAT | {key: FLAT[key].replace(".", ",") for key in NUMBERS}, delimiter=";")
    + ";;;;\n\n",
    "csv title with =": "sep=;\n" + table(FLAT, delimiter=";"),
    "csv cell over lines": table(FLAT | {"NOTE": 'first\n"second"'}),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_form_gives_the_same_result(name):
    assert_same(FORMS[name])


@pytest.mark.parametrize("write", WRITERS)
class TestEveryFormat:
    @pytest.mark.parametrize(
        "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
    )
    @pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
    def test_encodings_and_line_ends(self, write, encoding, line_end):
        assert_same(write(FLAT, OTHER).replace("\n", line_end).encode(encoding), FLAT, OTHER)

    def test_gzip(self, write):
        assert_same(gzip.compress(write(FLAT, OTHER).encode("utf-16")), FLAT, OTHER)

    def test_files_joined_with_their_byte_order_marks(self, write):
        assert_same(
            b"".join(write(flat).encode("utf-8-sig") for flat in (FLAT, OTHER)), FLAT, OTHER
        )

    def test_a_unicode_minus(self, write):
        assert_same(write(FLAT | {key: FLAT[key].replace("-", "−") for key in NUMBERS}))

    def test_stated_units_are_converted(self, write):
        other_units = {
            "SAT1_X": "7000000",
            "SAT1_X_UNIT": "m",
            "SAT1_Y_DOT": "7500",
            "SAT1_Y_DOT_UNIT": "m/s",
            "SAT2_CT_T": "0.25",
            "SAT2_CT_T_UNIT": "km**2",
            "MISS_DISTANCE": "0.4",
            "MISS_DISTANCE_UNIT": "km",
        }
        assert_same(write(FLAT | other_units))

    def test_each_messages_own_bytes_can_be_read_alone(self, write):
        raws = [reading.raw for reading in read_bytes(write(FLAT, OTHER).encode(), "test")]
        assert [safemargin.assess(raw) for raw in raws] == [[assessed(FLAT)], [assessed(OTHER)]]

    def test_a_file_larger_than_the_window_is_streamed_with_true_line_numbers(
        self, write, tmp_path
    ):
        flats = [FLAT | {"MESSAGE_ID": f"M-{i}", "NOTE": "x" * 9000} for i in range(600)]
        text = write(*flats, FLAT | {"SAT2_Z": "oops"})
        (tmp_path / "any.name").write_bytes(text.replace("\n", "\r\n").encode())
        *good, bad = (reading.outcome for reading in read_paths([tmp_path]))
        assert [cdm.message_id for cdm in good] == [flat["MESSAGE_ID"] for flat in flats]
        assert bad.error.startswith(f"line {text[: text.index('oops')].count(chr(10)) + 1}:")


@pytest.mark.parametrize(
    ("text", "fraction", "true"),
    [
        ("2031-062T12:30:15.25", None, (2031, 3, 3, 12, 30, 15, 250000)),
        ("2031-03-03T12:30:15.250000000001Z", None, (2031, 3, 3, 12, 30, 15, 250000)),
        ("2031-03-03T14:00:15.25+01:30", None, (2031, 3, 3, 12, 30, 15, 250000)),
        ("2031-03-02T23:30:15-13", None, (2031, 3, 3, 12, 30, 15)),
        ("2031-03-03t12:30:15z", None, (2031, 3, 3, 12, 30, 15)),
        ("2032-366T00:00:00", None, (2032, 12, 31)),
        ("2016-12-31T23:59:60.5", None, (2017, 1, 1, 0, 0, 0, 500000)),
        ("2031-03-03 12:30:15", "23", (2031, 3, 3, 12, 30, 15, 23000)),
        ("2031-03-03 12:30:15.023", "23", (2031, 3, 3, 12, 30, 15, 23000)),
    ],
)
def test_dates(text, fraction, true):
    result = assessed(crossing(TCA=text, TCA_FRACTION=fraction))
    assert result.tca == datetime(*true, tzinfo=UTC)


@pytest.mark.parametrize("first", [kvn, xml, json_array, json_lines])
@pytest.mark.parametrize("second", [kvn, xml, json_array, json_lines])
def test_files_of_different_formats_may_be_joined(first, second):
    assert_same(f"{first(FLAT, OTHER)}\n{second(OTHER)}\n{first(FLAT)}", FLAT, OTHER, OTHER, FLAT)


@pytest.mark.parametrize("first", [kvn, xml])
def test_a_table_may_follow_another_format(first):
    assert_same(first(FLAT) + table(OTHER), FLAT, OTHER)


def test_xml_in_its_declared_encoding():
    flat = crossing(SAT1_OBJECT_NAME="Космос")
    text = xml(flat).replace("?>", ' encoding="windows-1251"?>')
    assert_same(text.encode("cp1251"), flat)
    assert_same(text, flat)


def test_a_record_is_read_as_a_file_is_and_numbers_as_python_reads_them():
    rng = random.Random(1)
    for _ in range(300):
        text = f"{rng.uniform(-9, 9):.{rng.randint(0, 25)}f}e{rng.randint(-30, 5)}"
        data = kvn(crossing(SAT1_CT_R=text)).encode()
        (reading,) = read_record(data, "test")
        assert [reading] == list(read_bytes(data, "test"))
        cdm = Cdm.unpack(reading.outcome)
        assert (cdm.objects[0].covariance_rtn_m2[1], cdm.pack()) == (float(text), reading.outcome)


def test_only_what_the_assessment_needs_is_required():
    optional = ["CCSDS_CDM_VERS", "CREATION_DATE", "ORIGINATOR", "MESSAGE_ID", "SAT1_OBJECT_NAME"]
    for write in (kvn, json_array, json_lines):
        (result,) = safemargin.assess(write(crossing(**dict.fromkeys(optional))))
        assert (result.message_id, result.created, result.level) == (None, None, "clear")


@pytest.mark.parametrize("write", WRITERS)
def test_a_long_name_is_cut_and_wide_spaces_are_stripped(write):
    for name, read in (("N" * 300, "N" * 255 + "…"), ("\u00a0SAT\u2003", "SAT")):
        (result,) = safemargin.assess(write(crossing(SAT1_OBJECT_NAME=name)))
        assert result.objects[0].name == read
