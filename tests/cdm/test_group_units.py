"""A unit that is stated apart from its values is applied, or the message is refused."""

import json
import re

import pytest

import safemargin
from benchmarks.rig.cdms import COVARIANCE, STATE, WRITERS, assessed, crossing, kvn, table, xml
from safemargin.cdm import Cdm, keys, limits, read_bytes
from tests.cdm.forms import flat_kvn, only

# These sigmas are exact in km too. With their squares in km**2 read as m**2, the pass is clear.
TRUE = crossing(sigmas1=(125, 250, 125), sigmas2=(125, 500, 125))
CONCERN = assessed(TRUE)
TERMS = [f"SAT{n}_{key}" for n in (1, 2) for key in COVARIANCE]
STATES = [f"SAT{n}_{key}" for n in (1, 2) for key in STATE]
IN_KM2 = TRUE | {key: repr(float(TRUE[key]) / 1e6) for key in TERMS}
IN_M = TRUE | {key: repr(round(float(TRUE[key]) * 1e3, 6)) for key in STATES}
KM2 = dict.fromkeys(TERMS, "km**2")


def assert_true(text):
    result = only(text)
    assert (getattr(result, "level", result), result.flags) == ("concern", CONCERN.flags)
    assert result.margins[0].encounter_m == pytest.approx(CONCERN.margins[0].encounter_m)


def assert_refused(text, why):
    rejection = only(text)
    assert (rejection.cause, why in rejection.error) == ("bad_unit", True), rejection.error
    assert rejection.designators == ("1001", "2002")


def grouped(flat, name, members, **beside):
    """Nested, with these keys of each object in a section of their own."""
    cdm = {key: value for key, value in flat.items() if not key.startswith("SAT")}
    for n in (1, 2):
        own = {key[5:]: value for key, value in flat.items() if key.startswith(f"SAT{n}")}
        section = {key: own.pop(key) for key in members}
        cdm[f"object{n}"] = own | {name: section | beside}
    return cdm


def unitless(write, flat):
    text = write(flat)
    for unit in ("km/s", "km", "m**2"):
        text = text.replace(f" [{unit}]", "").replace(f' units="{unit}"', "")
    return text


def row(flat, cells):
    return ",".join(cells.get(key, "") for key in flat) + "\n"


def test_the_fixture_is_clear_if_its_unit_is_ignored():
    assert (CONCERN.level, only(IN_KM2).level) == ("concern", "clear")
    assert CONCERN.margins[0].encounter_m > 0


@pytest.mark.parametrize(
    "cdm",
    [
        grouped(IN_KM2, "covariance", COVARIANCE, units="km**2"),
        grouped(IN_KM2, "data", COVARIANCE + STATE, units=["km", "km/s", "km^2"]),
        grouped(IN_KM2, "covariance", COVARIANCE, units={"position": "km2", "velocity": "km2/s2"}),
        grouped(IN_KM2, "covariance_km2", COVARIANCE),
        grouped(IN_KM2, "metadata", (), covariance_unit="km²"),
        grouped(IN_M, "state", STATE, units="m"),
        grouped(IN_M, "stateVector", STATE, unit="m, m/s"),
        grouped(
            IN_M | {k: TRUE[k] for k in STATES if "DOT" in k}, "position", STATE[:3], units="m"
        ),
        grouped(IN_M | {k: TRUE[k] for k in STATES if "DOT" not in k}, "v", STATE[3:], units="m/s"),
        IN_KM2 | {"units": KM2},
        IN_KM2 | {"units": dict.fromkeys(COVARIANCE, "km**2") | {"TCA": "UTC", "mass": "kg"}},
        IN_KM2 | {"meta": {"units": {"position": "km", "covariance": "km**2"}}},
        IN_KM2 | {"meta": {f"{key}_UNIT": "km**2" for key in TERMS}},
        IN_KM2 | {"units": {f"sat{n}": {"covariance": "km**2"} for n in (1, 2)}},
        IN_KM2 | {"units.covariance": "km**2"},
        IN_KM2 | {"COV_UNIT_1": "km**2", "COV_UNIT_2": "km**2"},
        IN_M | {"units": "SI"},
    ],
)
def test_a_unit_in_a_section_or_a_map_is_applied(cdm):
    assert_true(cdm)


@pytest.mark.parametrize(
    "cdm",
    [
        grouped(TRUE, "mass", (), value=5, units="kg"),
        grouped(TRUE, "covariance", COVARIANCE, units="m**2"),
        grouped(TRUE, "xyz_covariance", (), units="km**2"),
        TRUE | {"relative_state": {"position": {"r": 1, "units": "m"}, "velocity_units": "m/s"}},
        TRUE | {"RELATIVE_POSITION_UNIT": "m", "SAT1_LENGTH_UNIT": "m", "units": "metric"},
    ],
)
def test_the_unit_of_something_else_is_not_applied(cdm):
    assert only(cdm) == CONCERN


@pytest.mark.parametrize("write", [*WRITERS, flat_kvn])
@pytest.mark.parametrize("key", ["COVARIANCE_UNITS", "cov_unit"])
def test_a_key_for_the_unit_of_a_group(write, key):
    assert_true(unitless(write, IN_KM2 | {f"SAT{n}_{key}": "km**2" for n in (1, 2)}))
    assert_true(unitless(write, {"CCSDS_CDM_VERS": "1.0", key: "km**2"} | IN_KM2))
    assert_refused(unitless(write, IN_KM2 | {f"SAT2_{key}": "ft**2"}), "OBJECT2 CR_R is in [ft**2]")
    assert_refused(unitless(write, IN_KM2 | {f"SAT2_{key}": "km"}), "[km] (stated for its group)")


@pytest.mark.parametrize("write", [kvn, xml])
def test_a_unit_of_a_group_must_agree_with_a_value_s_own(write):
    assert_refused(write(TRUE | {"SAT1_COVARIANCE_UNITS": "km**2"}), "[m**2] and [km**2]")


def test_the_unit_of_a_covariance_reaches_its_velocity_terms():
    terms = {f"SAT1_{key}": "2e-6" for key in keys.VELOCITY_COVARIANCE}
    text = json.dumps(IN_KM2 | terms | {"COVARIANCE_UNIT": "km**2"})
    (reading,) = read_bytes(text.encode(), "test")
    assert set(Cdm.unpack(reading.outcome).objects[0].velocity_covariance_rtn) == {2.0}


@pytest.mark.parametrize("write", WRITERS)
def test_any_number_s_unit_may_have_a_key_of_its_own(write):
    terms = {f"SAT1_{key}": "2e-6" for key in keys.VELOCITY_COVARIANCE}
    text = write(TRUE | terms | {"SAT1_CRDOT_R_UNITS": "km**2/s"})
    (reading,) = read_bytes(re.sub(r' \[m..2/s.*]| units="m..2/s.*?"', "", text).encode(), "test")
    assert Cdm.unpack(reading.outcome).objects[0].velocity_covariance_rtn[0] == 2.0


def test_messages_of_one_shape_keep_their_own_units():
    flats = IN_KM2 | {"COV_UNIT": "km**2"}, TRUE | {"COV_UNIT": "m**2"}
    for text in (json.dumps(flats), table(*flats)):
        assert safemargin.assess(text) == [CONCERN] * 2


@pytest.mark.parametrize(
    "start",
    [
        '<covarianceMatrix units="km**2">',
        "<covarianceMatrix><units>km**2</units>",
        "<covarianceMatrix><units><covariance>km**2</covariance></units>",
    ],
)
def test_a_unit_in_a_section_of_xml(start):
    mass = "<mass><value>5</value><units>kg</units></mass>"
    text = unitless(xml, IN_KM2).replace("<CR_R>", f"{mass}{start}<CR_R>")
    assert_true(text.replace("</CN_N>", "</CN_N></covarianceMatrix>"))


MERGED = dict.fromkeys(("SAT1_CR_R", "SAT2_CR_R"), "km**2")


@pytest.mark.parametrize("units", [KM2, MERGED, dict.fromkeys(MERGED, "Covariance (km²)")])
@pytest.mark.parametrize("before", ["", "Passes of March\n\n", table(TRUE), kvn(TRUE)])
def test_a_row_of_units_above_the_header(before, units):
    text = before + row(TRUE, units) + table(IN_KM2)
    *_, last = read_bytes(text.encode(), "test")
    assert {each.level for each in safemargin.assess(text)} == {"concern"}
    assert only(last.raw.decode()) == CONCERN


def test_a_row_of_units_above_the_header_is_seen_anywhere_in_a_stream():
    padded = IN_KM2 | {"NOTE": "x" * 30_000}
    results = safemargin.assess((row(padded, KM2) + table(padded)) * 150)
    assert results == [CONCERN] * 150


def test_a_merged_cell_gives_its_unit_to_its_group():
    assert_true(table(dict.fromkeys(TRUE, "") | MERGED, IN_KM2))
    assert_true(table(dict.fromkeys(TRUE, "") | {"SAT1_X": "m", "SAT2_X": "m"}, IN_M))


@pytest.mark.parametrize(
    "units", [{"SAT1_CR_R": "km**2"}, KM2 | {"SAT2_CN_N": "-"}, {"SAT1_Y": "m"}]
)
def test_a_unit_whose_reach_is_unclear_is_refused(units):
    assert_refused(table(dict.fromkeys(TRUE, "") | units, IN_KM2), "has no unit, but OBJECT1")


@pytest.mark.parametrize("title", ["Covariances in km^2", "# units = km**2"])
def test_a_unit_in_a_title_is_refused_unless_the_columns_have_theirs(title):
    assert_refused(f"{title}\n{table(IN_KM2)}", "the title says [km")
    assert_true(f"{title}\n{table(dict.fromkeys(TRUE, '') | KM2, IN_KM2)}")


def test_a_row_of_descriptions_may_stand_between_the_header_and_the_units():
    assert_true(table({key: f"the {key.lower()}" for key in TRUE}, KM2, IN_KM2))


@pytest.mark.parametrize(
    "beside",
    [
        {"units": {"SAT1_X": "km", "SAT2_X": "km", "SAT1_CR_R": "m**2", "TCA": "UTC"}},
        {"meta": {"units": {"position": "km", "velocity": "km/s"}}},
        {"miss_distance": 0.4, "units": "km"},
        {"miss_distance": 0.4, "units": {"miss_distance": "km"}},
        {"station": {"position_units": "m"}, "quota": {"unit": "minute"}, "unit": "ops"},
    ],
)
def test_a_wrapper_s_standard_or_own_units_are_passed_over(beside):
    assert only(beside | {"items": [TRUE]}) == CONCERN


@pytest.mark.parametrize(
    "beside",
    [
        {"units": KM2},
        {"units": "km**2"},
        {"units": ["km", "km²"]},
        {"covariance_unit": "km²"},
        {"meta": {"units": {"covariance": "km**2"}}},
    ],
)
def test_a_wrapper_s_other_units_refuse_the_cdms_that_have_none(beside):
    for cdms in ({"items": [IN_KM2]}, {"file": unitless(kvn, IN_KM2)}):
        assert_refused(beside | cdms, "the JSON around the CDM says [km")
        assert_refused(cdms | beside, "the JSON around the CDM says [km")
    assert only(beside | {"file": kvn(TRUE)}) == CONCERN
    first, second = safemargin.assess(json.dumps([beside | {"cdm": IN_KM2}, {"cdm": TRUE}]))
    assert (first.cause, second) == ("bad_unit", CONCERN)


def test_the_units_of_a_reply_that_is_too_large_to_hold():
    rest = {"items": [IN_KM2], "plot": "x" * limits.MESSAGE_BYTES}
    assert_refused({"units": KM2} | rest, "the JSON around the CDM")
    _, rejection = safemargin.assess(json.dumps(rest | {"units": KM2}))
    assert (rejection.cause, "only after its CDMs" in rejection.error) == ("bad_unit", True)


def in_xml(flat):
    cdm = unitless(xml, flat)
    return cdm[cdm.index("<cdm") : cdm.index("</cdm>") + len("</cdm>")]


@pytest.mark.parametrize(
    "reply",
    [
        '<reply units="km**2">{}</reply>',
        "<a:reply xmlns:a='b' a:covarianceUnit='km&#178;'><item>{}</item></a:reply>",
        "<reply><units> km**2 </units>{}</reply>",
        "<reply><items>{}</items><covariance_unit>km^2</covariance_unit></reply>",
        "<reply><meta><units><covariance>km**2</covariance></units></meta>{}</reply>",
        '<reply>{}<covariance units="km**2"/></reply>',
    ],
)
def test_an_xml_wrapper_s_other_units_refuse_the_cdms_that_have_none(reply):
    for cdm in (in_xml(IN_KM2), f"<file>{unitless(kvn, IN_KM2)}</file>"):
        assert_refused(reply.format(cdm), "the XML around the CDM says [km")
    assert only(reply.format(f"<file>{kvn(TRUE)}</file>")) == CONCERN
    first, second = safemargin.assess(
        f"<all>{reply.format(in_xml(IN_KM2))}<other>{in_xml(TRUE)}</other></all>"
    )
    assert (first.cause, second) == ("bad_unit", CONCERN)


@pytest.mark.parametrize(
    "beside",
    [
        "<units><position>km</position><covariance>m**2</covariance></units>",
        '<missDistance units="km">0.4</missDistance>',
        "<missDistance>0.4</missDistance><units>km</units>",
        '<station positionUnits="m"/><quota unit="minute"/><unit>ops</unit>',
    ],
)
def test_an_xml_wrapper_s_standard_or_own_units_are_passed_over(beside):
    assert only(f"<reply>{beside}{in_xml(TRUE)}</reply>") == CONCERN


@pytest.mark.slow
def test_the_units_of_an_xml_reply_that_is_too_large_to_hold():
    cdms = in_xml(IN_KM2) * (3 * limits.MESSAGE_BYTES // len(in_xml(IN_KM2)))
    results = safemargin.assess(f"<reply><units>km**2</units>{cdms}</reply>")
    assert {each.cause for each in results} == {"bad_unit"}
    last = safemargin.assess(f"<reply>{cdms}<units>km**2</units></reply>")[-1]
    assert (last.cause, "only after its CDMs" in last.error) == ("bad_unit", True)
