"""Seeded properties of all the forms: the same numbers come back, and no damage breaks a reader."""

import math
import random
import struct
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import pytest

from benchmarks.rig.cdms import crossing
from safemargin.cdm import Cdm, PackedCdm, Rejection, keys, read_bytes, read_paths, read_record
from safemargin.cdm.decimals import read_plain_numbers
from tests.cdm.forms import FORMS

NAMES = ["ONE", "R/B (2)", 'A "B", C', "R&D <1>", "ØRSTED", "back\\slash", "CDM 1"]
SPELLINGS = [repr, "{:.18e}".format, "{:+.9E}".format, "{:.4f}".format, "{:.25f}".format]


def random_cdm(rng):
    """Flat keys, and the fields of a `Cdm` and of its objects that they stand for."""
    tca = datetime(2031, 1, 1, tzinfo=UTC) + timedelta(milliseconds=rng.randrange(10**11))
    true = {"message_id": f"M-{rng.random()}", "tca": tca, "pc_stated": rng.random() ** 9}
    flat = crossing(
        MESSAGE_ID=true["message_id"],
        TCA=tca.strftime(rng.choice(["%Y-%m-%dT", "%Y-%jT", "%d %b %Y "]) + "%H:%M:%S.%f"),
        COLLISION_PROBABILITY=repr(true["pc_stated"]),
        COMMENT=None,
    )
    objects = []
    for prefix in ("SAT1_", "SAT2_"):

        def numbers(names, size, to_si=1.0, prefix=prefix):
            for name in names:
                flat[prefix + name] = rng.choice(SPELLINGS)(rng.uniform(-size, size))
            return tuple(float(flat[prefix + name]) * to_si for name in names)

        body = {
            "designator": str(rng.randrange(1, 10**9)),
            "name": rng.choice(NAMES),
            "radius_m": rng.uniform(0.1, 50),
            "position_m": numbers(keys.STATE[:3], 7000, 1e3),
            "inertial_velocity_m_s": numbers(keys.STATE[3:], 7, 1e3),
            "covariance_rtn_m2": numbers(keys.COVARIANCE, 10 ** rng.randint(0, 9)),
            "velocity_covariance_rtn": rng.choice([None, True])
            and numbers(keys.VELOCITY_COVARIANCE, 10 ** rng.randint(-2, 3)),
        }
        flat[prefix + "OBJECT_DESIGNATOR"], flat[prefix + "OBJECT_NAME"] = list(body.values())[:2]
        key, text = rng.choice([("HBR", "{}"), ("COMMENT_1", "Exclusion Volume Radius = {} [m]")])
        flat[prefix + key] = text.format(body["radius_m"])
        objects.append(body)
    return flat, (true | {"faulty_fields": ()}, *objects)


def assert_reads_as(reading, true):
    assert isinstance(reading.outcome, PackedCdm), reading.outcome
    cdm = Cdm.unpack(reading.outcome)
    for model, fields in zip((cdm, *cdm.objects), true, strict=True):
        assert {name: getattr(model, name) for name in fields} == fields


@pytest.mark.parametrize("form", FORMS)
def test_random_cdms_come_back_bit_for_bit_also_from_their_own_bytes(form):
    rng = random.Random(form)
    for _ in range(15):
        flats, trues = zip(*(random_cdm(rng) for _ in range(rng.randint(1, 3))), strict=True)
        readings = read_record(FORMS[form](*flats).encode(), "test")
        for reading, true in zip(readings, trues, strict=True):
            assert_reads_as(reading, true)
            assert list(read_record(reading.raw, "test")) == [reading]


SPLICES = [b"NaN", b"1e999", b"-", b"\0", b"\n", b"\r", b"\xff", b"9" * 400, b"\\ud800", b"&#0;"]
SPLICES += [*(bytes([byte]) for byte in b'"\\<>{}[]=:,;|&/'), b"null", b"[]", b"{}", b'""', b"<a/>"]
SPLICES += [b"<!--", b"<![CDATA[", b"]]>", b"</cdm>", b"<cdm>", b"<?", b'"object1":', b"OBJECT2"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_any_mutation_gives_sound_cdms_or_rejections_by_every_way_in(form, tmp_path):
    rng, kinds = random.Random(form), set()
    flats = [random_cdm(rng)[0] for _ in range(2)]
    texts = FORMS[form](flats[0]).encode(), FORMS[form](*flats).encode()
    for _ in range(60):
        data = bytearray(rng.choice(texts))
        for _ in range(rng.randint(1, 3)):
            at, length = rng.randrange(len(data) + 1), rng.choice([0, 0, 0, 1, 1, 3, 30, 10_000])
            copy = data[(start := rng.randrange(len(data) + 1)) : start + 60]
            data[at : at + length] = rng.choice([*rng.sample(SPLICES, 3), copy, b""])
        (path := tmp_path / "input").write_bytes(data)
        outcomes = [reading.outcome for reading in read_bytes(bytes(data), str(path))]
        assert outcomes == [reading.outcome for reading in read_paths([path])], data
        for outcome in outcomes:
            kinds.add(type(outcome))
            model = outcome if isinstance(outcome, Rejection) else Cdm.unpack(outcome)
            assert type(model).model_validate_json(model.model_dump_json()) == model
        assert outcomes
    assert kinds == {PackedCdm, Rejection}


def bounds(count):
    return np.tile([-1e30, 1e30], (count, 1))


def test_plain_numbers_round_as_python_rounds_them_also_next_to_a_tie():
    rng = random.Random(3)
    texts = ["0", "-0.0", "1.", ".5", "+7e0", "1e-400", "9007199254740993", "9" * 19, "1e23"]
    for _ in range(20_000):
        value = rng.uniform(1, 10) * 10.0 ** rng.randint(-50, 28)
        tie = (Decimal(value) + Decimal(math.nextafter(value, math.inf))) / 2
        texts += [f"{-value:.{rng.randint(0, 20)}e}", f"{tie:.{rng.randint(16, 19)}e}"]
    out = np.empty(len(texts))
    assert read_plain_numbers(
        "\n".join(texts).encode(), np.ones(len(texts)), bounds(len(texts)), out
    )
    assert out.tobytes() == struct.pack(f"{len(texts)}d", *map(float, texts))


@pytest.mark.parametrize("text", ["-", ".", "e5", "1e", "1e+", "1 2", "0x1", "1.2.3", "inf", "--1"])
def test_what_is_no_plain_number_is_marked(text):
    out = np.empty(3)
    assert not read_plain_numbers(f"2\n{text}\n".encode(), np.ones(3), bounds(3), out)
    np.testing.assert_equal(out, [2, math.inf, math.nan])
