"""The fields that only inform are read in every form, and a fault in one costs nothing else."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from benchmarks.formats import in_each_format
from benchmarks.rig import reference
from benchmarks.rig.cdms import crossing, kvn, table, xml
from safemargin.cdm import Cdm, keys, packing, read_bytes
from safemargin.cdm.message import ROW, PackedContact, PackedDetails
from tests.cdm.forms import FORMS, only, with_units_row

EMAIL = "duty@example.org"
GIVEN = {
    "SAT2_OBJECT_TYPE": "Rocket Body",
    "SAT2_MANEUVERABLE": "NO",
    "SAT2_TIME_LASTOB_START": "2031-02-27T06:00:00",
    "SAT2_TIME_LASTOB_END": "2031-02-28T06:00:00",
    "SAT2_OBS_USED": "57",
    "SAT2_ACTUAL_OD_SPAN": "5.5",
    "SAT2_RESIDUALS_ACCEPTED": "97.8",
    "SAT2_WEIGHTED_RMS": "0.86",
    "SAT2_OPERATOR_ORGANIZATION": "Example Space",
    "SAT2_OPERATOR_CONTACT_POSITION": "Duty officer",
    "SAT2_OPERATOR_PHONE": "NONE",
    "SAT2_OPERATOR_EMAIL": EMAIL,
    "SAT2_COMMENT_1": "DCP Density Forecast Uncertainty = 2.5E-01",
    "SAT2_COMMENT_2": "DCP Sensitivity Vector RTN Pos = -8.0E+00 4.0E+02  2.0E+00  [m]",
}
DETAILS = PackedDetails(
    "ROCKET BODY", False, datetime(2031, 2, 28, 6, tzinfo=UTC), 57, 5.5, 97.8, 0.86
)
CONTACT = PackedContact("Example Space", "Duty officer", None, EMAIL)
DRAG_ERROR_M = (-2.0, 100.0, 0.5)


def read(text):
    (result,) = read_bytes(text if isinstance(text, bytes) else text.encode(), "test")
    return result.outcome


def informative(text):
    """Return each object's details, contact and drag error."""
    cdm = read(text)
    assert cdm.faulty_fields == ()
    pairs = zip(cdm.objects, Cdm.unpack(cdm).objects, strict=True)
    return [(body.details, body.contact, model.drag_error_rtn_m) for body, model in pairs]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_them_to_their_own_object(form):
    found = informative(FORMS[form](crossing(**GIVEN)))
    assert found == [(None, None, None), (DETAILS, CONTACT, DRAG_ERROR_M)]


def test_real_cdms_give_the_same_in_each_format():
    records = in_each_format(reference.fast_passes()[0][:5])
    expected = [informative(message) for message in records["KVN"]]
    assert all(details.weighted_rms and drag for pair in expected for details, _, drag in pair)
    for name, messages in records.items():
        assert [informative(message) for message in messages] == expected, name


@pytest.mark.parametrize("write", [kvn, xml, json.dumps, table, with_units_row])
def test_the_keys_of_version_2_and_other_units(write):
    flat = crossing(
        SAT1_DENSITY_FORECAST_UNCERTAINTY="0.25",
        SAT1_DCP_SENSITIVITY_VECTOR_POSITION="-0.008 0.4 0.002",
        SAT1_DCP_SENSITIVITY_VECTOR_POSITION_UNIT="km",
        SAT1_ACTUAL_OD_SPAN="36",
        SAT1_ACTUAL_OD_SPAN_UNIT="h",
        SAT1_TIME_LASTOB_START="2031-059T06:00:00",
    )
    details = PackedDetails(last_observation=DETAILS.last_observation, fit_span_days=1.5)
    assert informative(write(flat))[0] == (details, None, DRAG_ERROR_M)


@pytest.mark.parametrize("write", [kvn, xml, json.dumps, table])
@pytest.mark.parametrize("bad", ["NaN", "-1", "1e99", "?", "5 [ft]", "1 2 nan", "1 2 3 [ft]"])
def test_a_faulty_one_is_left_out_and_changes_nothing_else(write, bad):
    faulty = {key: bad for key in GIVEN if "OPERATOR" not in key}
    faulty["SAT2_COMMENT_1"] = GIVEN["SAT2_COMMENT_1"]
    faulty["SAT2_COMMENT_2"] = f"DCP Sensitivity Vector RTN Pos = {bad}"
    assert read(write(crossing(**faulty))) == read(write(crossing()))


@pytest.mark.parametrize("write", [kvn, xml, json.dumps, table])
def test_one_that_is_given_twice_is_left_out(write):
    twice = {"SAT2_OBS_USED": "1", "SAT2_obs_used": "2"}
    twice |= {"SAT2_OPERATOR_EMAIL": EMAIL, "SAT2_operator_email": "other@example.org"}
    assert read(write(crossing(**twice))) == read(write(crossing()))


def test_a_row_may_drop_its_last_cells_if_they_only_inform():
    text = table(crossing(NOTE="x", SAT2_OBS_USED="", SAT2_OPERATOR_EMAIL=""))
    assert read(text.replace(",,\n", "\n")) == read(table(crossing()))


def test_a_drag_comment_above_the_objects_does_not_move_a_radius():
    flat = crossing(COMMENT=GIVEN["SAT2_COMMENT_1"], SAT1_COMMENT="Exclusion Volume Radius = 3")
    assert [body.radius_m for body in Cdm.unpack(read(kvn(flat))).objects] == [3, 10]


@pytest.mark.parametrize("write", [kvn, xml, json.dumps, table])
def test_a_contact_is_in_no_repr_request_or_rejection(write):
    text = write(crossing(**GIVEN))
    cdm = read(text)
    rejections = only(write(crossing(**GIVEN, SAT2_X="?"))), read(text[: text.index(EMAIL) + 16])
    assert EMAIL not in f"{cdm!r} {Cdm.unpack(cdm).model_dump_json()} {rejections!r}"


def test_packing_writes_every_number_of_a_row():
    row = np.full(ROW.itemsize // 8, 12345.0)
    packing.pack(np.full(keys.NUMBERS, np.nan), False, row)
    assert 12345.0 not in row
