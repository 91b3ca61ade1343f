"""Each format gives the same orbit, and a bad file says where it is bad without quoting it."""

import gzip
import random
import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.rig import reference
from benchmarks.rig.cdms import crossing
from benchmarks.rig.ephemerides import TRIANGLE, Orbit, itc, oem, oem_xml
from safemargin.ephemeris import reader
from safemargin.ephemeris.model import BadEphemeris
from safemargin.ephemeris.times import tai_ns_of
from tests.support.sessions import cdms

ORBIT = Orbit.through(cdms(crossing(sigmas1=(3.21, 43.21, 5.4321)))[0], seconds=range(0, 240, 60))


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / "file")

    return save


@pytest.mark.parametrize("write", [oem, oem_xml, itc])
@pytest.mark.parametrize(
    "save_as",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("\n" + text.replace("\n", " \n\n").rstrip()).encode("utf-8-sig"),
        lambda text: re.sub(r"(\d)e([-+])", r"\1D\2", text).encode(),
    ],
    ids=["plain", "gzip", "windows", "blank lines", "fortran"],
)
def test_each_format_gives_the_same_orbit_however_it_is_saved(saved, write, save_as):
    path = saved(save_as(write(ORBIT)))
    ephemeris = reader.read_ephemeris(path)
    (segment,) = ephemeris.segments
    assert ephemeris.header == reader.read_header(path)
    assert (ephemeris.header.created, segment.frame) == (ORBIT.created, "EME2000")
    assert segment.epochs_ns.tolist() == list(map(tai_ns_of, ORBIT.times))
    assert segment.states == pytest.approx(ORBIT.states, abs=1e-6)
    assert segment.covariances[-1] == pytest.approx(ORBIT.covariances[-1][TRIANGLE])
    assert segment.covariance_frames == ("RTN",) * 4


def test_the_standards_examples_are_read_and_then_refused_for_being_about_mars():
    kvn, xml = (
        str(reference.folder("ephemerides") / f"ccsds_example_{name}")
        for name in ("g13.oem", "g14.xml")
    )
    (first,), (second,) = reader.parse(kvn).segments, reader.parse(xml).segments
    assert first.states[0, :2] == pytest.approx([-2432166, -63042])
    assert first.covariances[1, [0, 20]] == pytest.approx([344.24505, 6.2244443e-4])
    assert first.usable_ns[0] > first.epochs_ns[2]
    assert (second.states[3, 5], second.covariance_frames) == (1640, ("ITRF",))
    for path, line in ((kvn, 8), (xml, 17)):
        with pytest.raises(BadEphemeris, match=f"line {line}: CENTER_NAME is 'MARS BARYCENTER'"):
            reader.read_ephemeris(path)


@pytest.mark.parametrize("write", [oem, oem_xml, itc])
def test_a_file_declares_its_burns_and_whether_it_is_a_candidate(saved, write):
    plain = reader.read_ephemeris(saved(write(ORBIT)))
    assert (plain.burns, plain.header.is_candidate) == ((), False)
    path = saved(write(replace(ORBIT.with_burn(ORBIT.times[1], (0, 0.1, 0)), is_candidate=True)))
    assert reader.read_ephemeris(path).burns == (ORBIT.times[1],)
    assert reader.read_header(path).is_candidate


def test_a_second_segment_declares_a_burn(saved):
    first, second = (
        replace(ORBIT, times=ORBIT.times[part], states=ORBIT.states[part])
        for part in (slice(2), slice(1, None))
    )
    assert reader.read_ephemeris(saved(oem(first, second))).burns == (ORBIT.times[1],)


def test_an_itc_is_in_the_frame_that_starts_its_name(tmp_path):
    for start, frame in [("MEME", "EME2000"), ("teme", "TEME"), ("ITRF", "ITRF"), ("a", "EME2000")]:
        (path := tmp_path / f"{start}_25544.txt").write_text(itc(ORBIT))
        assert reader.read_ephemeris(str(path)).segments[0].frame == frame


def test_a_cdm_is_not_taken_for_an_ephemeris():
    for path in (*reference.folder("formats").iterdir(), *reference.folder("field").iterdir()):
        assert reader.read_header(str(path)) is None, path


def on_line(number, pattern, replacement):
    def change(text):
        lines = text.split("\n")
        lines[number - 1], count = re.subn(pattern, replacement, lines[number - 1], count=1)
        assert count
        return "\n".join(lines)

    return change


@pytest.mark.parametrize(
    ("write", "change", "error"),
    [
        (oem, on_line(3, "03-01", "13-01"), "line 3: CREATION_DATE is not a date"),
        (oem, on_line(8, "EME2000", "TOD"), "line 8: REF_FRAME is 'TOD'; expected EME2000"),
        (oem, on_line(9, "UTC", "TDB"), "line 9: TIME_SYSTEM is 'TDB'"),
        (oem, on_line(9, ".*", ""), "line 12: the segment's TIME_SYSTEM is missing"),
        (oem, on_line(14, "12:31", "12:30"), "line 14: this state is not later"),
        (oem, on_line(14, "T12", "T25"), "line 14: expected an epoch"),
        (oem, on_line(14, r" \S+$", ""), "line 14: expected a keyword, or an epoch"),
        (oem, on_line(15, r"e\+03", "e+06"), "line 15: this state is not one of an Earth orbit"),
        (oem, on_line(19, "COV_REF", "COVREF"), "line 19: this keyword does not belong"),
        (oem, on_line(19, "RTN", "1.03041e-05"), "line 19: COV_REF_FRAME is not a name"),
        (oem, on_line(20, r"\.", ","), "line 20: a value of this covariance is not a number"),
        (oem, on_line(20, ".*", "nan"), "line 18: this covariance has a value that is out of"),
        (oem, on_line(20, "^", "-"), "line 18: this covariance has a negative variance"),
        (oem, on_line(21, ".*", ""), "line 18: this covariance has 19 of its 21 numbers"),
        (oem, lambda text: text[:-30], "line 49: COVARIANCE_STOP is missing"),
        (oem, lambda text: text * 2, "line 51: a second message starts here"),
        (lambda o: oem(o, replace(o, object_id="7")), str, "line 53: OBJECT_ID differs"),
        (itc, on_line(4, "UVW", "TNW"), "line 5: expected the header's last line"),
        (itc, on_line(5, "^2031062", "2031400"), "line 5: expected an epoch from"),
        (itc, on_line(7, ".*", ""), "line 9: expected seven numbers of a covariance"),
        (itc, lambda text: text.rsplit("\n", 2)[0], "line 19: the last covariance is not whole"),
        (oem_xml, on_line(2, "^", "<!DOCTYPE oem>"), "line 2: a DOCTYPE is not allowed"),
        (oem_xml, on_line(20, "<X>", '<X units="m">'), "line 20: X is in 'm'"),
        (oem_xml, on_line(21, ".*", ""), "line 26: Y is missing"),
        (oem_xml, on_line(21, ">.*<", "><"), "line 21: a value of this state is not a number"),
        (oem_xml, lambda text: text[:-30], r"line \d+: the XML is damaged or cut short"),
        (itc, lambda text: gzip.compress(text.encode())[:-20], "the gzip data is cut short"),
    ],
)
def test_a_bad_file_gets_one_error_with_its_line(saved, write, change, error):
    with pytest.raises(BadEphemeris, match=f"^{error}"):
        reader.read_ephemeris(saved(change(write(ORBIT))))


def test_a_file_over_the_limit_is_refused_also_when_packed(saved, monkeypatch):
    monkeypatch.setattr(reader, "FILE_BYTES", 1 << 20)
    path = saved(gzip.compress((oem(ORBIT) + f"COMMENT {'x' * 999}\n" * 1100).encode()))
    with pytest.raises(BadEphemeris, match="larger than the limit of 1 MiB"):
        reader.read_ephemeris(path)


@pytest.mark.parametrize("write", [oem, oem_xml, itc])
def test_no_damage_crashes_the_reader_or_gets_a_number_quoted(saved, write):
    rng, text, refused = random.Random(5), write(ORBIT), 0
    for _ in range(300):
        at = rng.randrange(len(text))
        patch = rng.choice(["", "\n", " ", "=", "<", "-", "e9", "\0", "é", text[at // 2 :][:40]])
        problem = ""
        try:
            ephemeris = reader.read_ephemeris(
                saved(text[:at] + patch + text[at:][rng.randrange(60) :])
            )
            assert all(np.isfinite(part.states).all() for part in ephemeris.segments)
        except BadEphemeris as error:
            problem, refused = str(error), refused + 1
        assert not re.search(r"\d\.\d|\d{5}", problem)
    assert refused > 150
