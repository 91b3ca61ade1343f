"""CDMs inside an API's reply: each is found, and only a real fault gives a rejection."""

import base64
import json
import tracemalloc
from xml.sax.saxutils import escape

import pytest

import safemargin
from benchmarks.rig import reference
from benchmarks.rig.cdms import crossing, kvn, table, xml
from safemargin import Rejection
from safemargin.cdm import limits, read_bytes, read_paths
from tests.cdm.forms import entry, in_xml, nested, reply

FIRST, GOOD, LAST = (crossing(MESSAGE_ID=name) for name in ("first", "good", "last"))
ENTRIES = {
    "object": dict,
    "nested": nested,
    "kvn": lambda flat: entry(kvn(flat)),
    "xml": lambda flat: entry(xml(flat)),
}


def outline(text):
    outcomes = (reading.outcome for reading in read_bytes(text.encode(), "test"))
    return [each.cause if isinstance(each, Rejection) else each.message_id for each in outcomes]


def test_the_samples_from_the_field_give_their_expected_results():
    for message, row in zip(reference.messages("field"), reference.expected("field"), strict=True):
        (result,) = safemargin.assess(message)
        reference.assert_matches(result.model_dump(), row)
        assert result.level == row["level"], row["file"]


@pytest.mark.parametrize("form", ENTRIES)
@pytest.mark.parametrize("missing", ["TCA", "SAT2_X", "SAT1_OBJECT_DESIGNATOR"])
def test_a_broken_cdm_in_a_reply_is_one_rejection(form, missing):
    flats = FIRST, crossing(**{missing: None}), LAST
    assert outline(reply([*map(ENTRIES[form], flats)])) == ["first", "missing_field", "last"]
    assert outline(json.dumps({"cdm": ENTRIES[form](flats[1])})) == ["missing_field"]


@pytest.mark.parametrize("file", ["", None, "Internal error", xml(GOOD)[:30], xml(GOOD)[:500]])
def test_an_entry_that_owes_a_cdm_is_a_rejection(file):
    lost, first, lost_too = outline(reply([entry(file), entry(kvn(FIRST)), entry(file)]))
    assert (first, lost) == ("first", lost_too)
    assert lost in ("malformed", "missing_field")


@pytest.mark.parametrize(
    "text",
    [
        reply([]),
        reply([{"id": 1}, {"id": 2}]),
        '{"tracssCdms": []}',
        '{"result": null, "token": "x"}',
        '{"error": "CCSDS_CDM_VERS = 3 is unknown; send a <cdm> element"}',
        '{"fields": ["CCSDS_CDM_VERS", "TCA"], "url": "/q/SAT1_X,SAT1_X_DOT,SAT2_X_DOT,GID"}',
    ],
)
def test_a_reply_with_no_cdm_is_one_rejection_and_beside_a_cdm_it_is_none(text):
    assert outline(text) == ["not_a_cdm"]
    assert outline(json.dumps({"about": json.loads(text), "cdms": [GOOD]})) == ["good"]


def test_an_entry_with_both_its_keys_and_its_file_is_one_cdm():
    partial = {key: value for key, value in GOOD.items() if "_C" not in key}
    for keys in (GOOD, partial):
        (result,) = safemargin.assess(reply([keys | {"file": kvn(GOOD)}]))
        assert result.level == "clear"


@pytest.mark.parametrize("write", [kvn, xml])
def test_a_reply_cut_inside_a_string_names_the_pair(write):
    text = reply([entry(write(GOOD))])
    (rejection,) = safemargin.assess(text[: text.rindex("Z_DOT")])
    assert (rejection.cause, rejection.designators) == ("malformed", ("1001", "2002"))


def test_an_error_in_a_string_names_the_line_of_the_string():
    (rejection,) = safemargin.assess(json.dumps({"n": 1, "f": kvn(crossing(SAT2_Y="?"))}, indent=1))
    assert rejection.error.startswith("line 3: OBJECT2 Y is '?'")


@pytest.mark.parametrize("form", ENTRIES)
def test_a_reply_cut_anywhere_says_so_and_costs_no_other(form):
    head, text = (reply([*map(ENTRIES[form], flats)]) for flats in ([FIRST], [FIRST, GOOD]))
    for end in range(len(head), len(text), 37):
        found = outline(f"{text[:end]}\n{reply([ENTRIES[form](LAST)])}")
        assert (found[0], found[-1] == "last" or found[-2] == "last") == ("first", True), text[:end]
        assert "malformed" in found, text[:end]


@pytest.mark.parametrize("first", [kvn, xml, table, json.dumps])
@pytest.mark.parametrize("second", [kvn, xml, table, lambda flat: json.dumps(nested(flat))])
def test_any_format_may_follow_any_other(first, second):
    assert outline(f"{first(FIRST)}\n{second(LAST)}") == ["first", "last"]


@pytest.mark.parametrize("form", ENTRIES)
@pytest.mark.slow
def test_a_reply_of_any_size_is_streamed(form, tmp_path):
    one = ENTRIES[form](GOOD | {"NOTE": "x" * 60_000})
    (tmp_path / "reply").write_text(json.dumps({"a": {"objects": reply([])}, "b": [[one] * 400]}))
    safemargin.assess(reply([one]))
    tracemalloc.start()
    names = [reading.outcome.message_id for reading in read_paths([tmp_path])]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (names, peak < 20 * limits.MIB) == (["good"] * 400, True)


@pytest.mark.parametrize("form", ENTRIES)
def test_a_message_past_the_size_limit_in_a_reply_costs_no_other(form):
    flats = FIRST, GOOD | {"NOTE": "x" * limits.MESSAGE_BYTES}, LAST
    assert outline(reply([*map(ENTRIES[form], flats)])) == ["first", "too_large", "last"]


@pytest.mark.parametrize("around", ['{"items": [@]}', '{"body": @}', "[@]", '{"tca": 1, "a": @}'])
def test_wrappers_in_wrappers_are_read_up_to_the_limit(around):
    before, after = around.split("@")
    for times, found in ((10, "good"), (40, "too_large"), (100_000, "too_large")):
        deep = before * times + json.dumps(GOOD) + after * times
        assert outline(f"{deep}\n{json.dumps(LAST)}") == [found, "last"]


@pytest.mark.parametrize("filler", ["x", "\\", '"'])
def test_a_huge_string_of_the_wrapper_is_passed_over(filler):
    assert outline(json.dumps({"plot": filler * 5 * limits.MIB, "cdms": [GOOD]})) == ["good"]


def test_xml_that_only_looks_like_a_value_is_none():
    asides = '<?a "?><b>1</b><?a " > <X>1</X> ?><!-- <X>2</X> --><b c=">" d="/">3</b>'
    text = xml(GOOD).replace("<segment>", f"<segment>{asides}")
    assert safemargin.assess(text) == safemargin.assess(kvn(GOOD))


def test_strings_in_strings_count_as_nesting():
    text = kvn(GOOD)
    for depth in range(1, 41):
        text = '{"a": "' + text.replace("\\", "\\u005c").replace('"', "\\u0022") + '"}'
        if depth in (5, 40):
            assert outline(text) == ["good" if depth == 5 else "too_large"]


STATELESS = {key: GOOD[key] for key in ("TCA", "SAT1_OBJECT_DESIGNATOR", "SAT2_OBJECT_DESIGNATOR")}


@pytest.mark.parametrize("form", ENTRIES)
@pytest.mark.parametrize("ids", ["abc", ("cdm-1", "cdm-2", "cdm-3")])
def test_an_entry_by_id_that_has_no_states_is_a_rejection(form, ids):
    by_id = dict(zip(ids, (STATELESS, ENTRIES[form](GOOD), STATELESS), strict=True))
    text = json.dumps({"cdms": by_id | {"count": 3, "links": {"next": None}}})
    assert outline(text) == ["missing_field", "good", "missing_field"]


@pytest.mark.parametrize(
    "around",
    [
        {"pass": STATELESS, "cdm": GOOD},
        {"pass": STATELESS, "history": [GOOD]},
        {"summary": STATELESS, "17": GOOD},
        {"query": {"CCSDS_CDM_VERS": "1.0", **STATELESS}, "17": GOOD},
        {"request": {"and": [{"CCSDS_CDM_VERS": "1.0", **STATELESS}]}, "items": [GOOD]},
        {"asked": {"CCSDS_CDM_VERS": "1.0", "TCA": ">now"}, "items": [GOOD]},
    ],
)
def test_a_summary_or_the_echo_of_a_query_is_no_rejection(around):
    assert outline(json.dumps(around)) == ["good"]


def element(flat):
    return xml(flat).partition("?>")[2]


FLAT_TAGS = "".join(f"<{key}>{value}</{key}>" for key, value in GOOD.items())


@pytest.mark.parametrize("write", [element, kvn, lambda flat: f"<file>{escape(xml(flat))}</file>"])
@pytest.mark.parametrize(
    "lost", [FLAT_TAGS, base64.b64encode(xml(GOOD).encode()).decode(), "<error>x</error>", ""]
)
def test_an_xml_entry_that_owes_a_cdm_is_a_rejection(write, lost):
    text = in_xml(lost, write(FIRST), lost, write(LAST), lost)
    assert outline(text) == ["not_a_cdm", "first", "not_a_cdm", "last", "not_a_cdm"]


def test_flat_tags_are_a_rejection_under_any_name():
    assert outline(f"<r>{element(GOOD)}<row>{FLAT_TAGS}</row></r>") == ["good", "not_a_cdm"]


def test_the_other_elements_of_an_xml_reply_owe_nothing():
    fields = f'<field name="id">7</field><field name="cdm">{kvn(GOOD)}</field>'
    others = "<link/><link/><units><SAT1_X>km</SAT1_X></units><tags><item>a</item></tags>"
    assert outline(in_xml(others + fields)) == ["good"]


def test_a_long_xml_list_is_followed_to_its_end(tmp_path):
    texts = [element(GOOD | {"NOTE": "x" * 50_000}), "<error>x</error>"] * 100
    (tmp_path / "reply").write_text(in_xml(*texts))
    outcomes = [reading.outcome for reading in read_paths([tmp_path])]
    assert [isinstance(each, Rejection) for each in outcomes] == [False, True] * 100


def test_the_header_of_a_broken_nested_cdm_is_not_taken_for_another_message():
    broken = json.dumps(nested(GOOD), indent=1)[:-2] + ",\n}"
    assert outline(f"{broken}\n{json.dumps(LAST)}") == ["malformed", "last"]
