"""Each format gives the same orbit, and a bad file says where it is bad without quoting it."""

import bz2
import gzip
import io
import random
import re
import zipfile
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from benchmarks.rig import reference
from benchmarks.rig.cdms import crossing
from benchmarks.rig.ephemerides import TRIANGLE, Orbit, itc, nasa, ocm, ocm_xml, oem, oem_xml, stk
from safemargin.ephemeris import reader, unpacking
from safemargin.ephemeris.cache import listing_of
from safemargin.ephemeris.model import BadEphemeris
from safemargin.ephemeris.times import tai_ns_of
from tests.support.sessions import cdms

ORBIT = Orbit.through(cdms(crossing(sigmas1=(3.21, 43.21, 5.4321)))[0], seconds=range(0, 240, 60))


def zipped(*texts, method=zipfile.ZIP_DEFLATED, **named):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, text in {**{f"{n}.txt": text for n, text in enumerate(texts)}, **named}.items():
            archive.writestr(name, text)
    return data.getvalue()


PACKERS = [lambda text: gzip.compress(text.encode()), lambda t: bz2.compress(t.encode()), zipped]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / "file")

    return save


@pytest.mark.parametrize("write", [oem, oem_xml, ocm, ocm_xml, itc, stk])
@pytest.mark.parametrize(
    "save_as",
    [
        str.encode,
        *PACKERS,
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("\n" + text.replace("\n", " \n\n").rstrip()).encode("utf-8-sig"),
        lambda text: re.sub(r"(\d)e([-+])", r"\1D\2", text).encode(),
    ],
    ids=["plain", "gzip", "bz2", "zip", "windows", "blank lines", "fortran"],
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


@pytest.mark.parametrize("write", [oem, oem_xml, ocm, ocm_xml, itc, stk])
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


@pytest.mark.parametrize("write", [itc, nasa])
def test_an_itc_is_in_the_frame_that_its_name_or_header_states(tmp_path, write):
    def frame_of(name, heading=""):
        (tmp_path / name).write_text(heading + write(ORBIT))
        return reader.read_ephemeris(str(tmp_path / name)).segments[0].frame

    for start, frame in [("MEME", "EME2000"), ("teme", "TEME"), ("ITRF", "ITRF"), ("a", "EME2000")]:
        assert frame_of(f"{start}_25544.txt") == frame
    assert (frame_of("mod_itc.txt"), frame_of("a.txt", "ref_frame: TOD\n")) == ("EME2000", "TOD")
    for name in ("ecef_25544.txt", "LUNA_25544_ISS_2781200_oper__unclassified.txt"):
        with pytest.raises(BadEphemeris, match="the frame that starts the file's name is"):
            frame_of(name)
    with pytest.raises(BadEphemeris, match="the header's frame is TOD, but the name's is TEME"):
        frame_of("TEME_25544.txt", "frame = TOD\n")


def test_the_name_inside_a_zip_archive_gives_the_object_and_the_frame(saved):
    name = "TEME_25544_ISS_2781200_oper__unclassified.txt"
    path = saved(zipped("Read me", **{f"out/{name}": itc(ORBIT), f"__MACOSX/._{name}": "x"}))
    assert listing_of(path, ()).owner.number == "25544"
    assert reader.read_ephemeris(path).segments[0].frame == "TEME"
    assert reader.read_header(saved(zipped("Read me"))) is None


@pytest.mark.parametrize("write", [ocm, ocm_xml, stk])
def test_each_side_of_an_impulsive_burn_keeps_its_own_states_and_covariances(saved, write):
    burnt = ORBIT.with_burn(ORBIT.times[1] - timedelta(microseconds=1), (0, 1, 0))
    orbit = replace(
        ORBIT,
        times=[*ORBIT.times[:2], *ORBIT.times[1:]],
        states=np.concatenate([ORBIT.states[:2], burnt.states[1:]]),
        covariances=np.concatenate([ORBIT.covariances[:2], 4 * ORBIT.covariances[1:]]),
        burns=() if write is stk else (ORBIT.times[1],),  # STK's files show a burn by its jump
    )
    ephemeris = reader.read_ephemeris(saved(write(orbit)))
    before, after = ephemeris.segments
    assert ephemeris.burns == (ORBIT.times[1],)
    assert np.linalg.norm(after.states[0] - before.states[-1]) == pytest.approx(1)
    assert before.covariances[:, 0] == pytest.approx([3.21**2] * 2)
    assert after.covariances[:, 0] == pytest.approx([4 * 3.21**2] * 3)


def test_an_stk_file_may_have_other_blocks_and_covariances_over_several_lines(saved):
    blocks = "BEGIN SegmentBoundaryTimes\n  0.0\n  180.0\nEND SegmentBoundaryTimes\n"
    text = stk(ORBIT).replace("CentralBody", f"{blocks}InterpolationSamplesM1 5\n\tCentralBody\t")
    states, covariances = text.split("CovarianceTimePosVel")
    wrapped = re.sub(r"(( \S+){7})(?= )", "\\1\n", covariances)
    text = f"{states}END EphemerisTimePosVel\nBEGIN CovarianceTimePosVel{wrapped}"
    (segment,) = reader.read_ephemeris(saved(text)).segments
    assert wrapped.count("\n") == covariances.count("\n") + 8
    assert segment.states == pytest.approx(ORBIT.states)
    assert segment.covariances[-1] == pytest.approx(ORBIT.covariances[-1][TRIANGLE])


def test_a_comment_dates_a_nasa_file(saved):
    assert reader.read_header(saved(nasa(ORBIT))).created is None
    dated = f"# CREATION_DATE = {ORBIT.created:%Y-%m-%dT%H:%M:%S}\n{nasa(ORBIT)}"
    assert reader.read_ephemeris(saved(dated)).header.created == ORBIT.created


def test_an_ocm_gets_the_standards_defaults_and_its_other_blocks_are_passed_over(saved):
    text = ocm(replace(ORBIT, burns=(ORBIT.times[1],)))
    text = re.sub(r"(TRAJ|COV)_[A-Z_]+ =.*|TIME_SYSTEM.*|CENTER_NAME.*", "", text)
    text = text.replace("COV_START", "PHYS_START\nWET_MASS = 100 [kg]\nPHYS_STOP\nCOV_START")
    ephemeris = reader.read_ephemeris(saved(text.replace("PLANNED", "CANDIDATE")))
    (segment,) = ephemeris.segments
    assert (segment.frame, segment.covariance_frames[0], ephemeris.burns) == ("GCRF", "TNW", ())
    assert segment.states == pytest.approx(ORBIT.states)


def test_a_cdm_is_not_taken_for_an_ephemeris():
    for path in (*reference.folder("formats").iterdir(), *reference.folder("field").iterdir()):
        assert reader.read_header(str(path)) is None, path


def swap(old, new):
    return lambda text: text.replace(old, new, 1)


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
        (oem, on_line(8, "EME2000", "TDR"), "line 8: REF_FRAME is 'TDR'; expected EME2000"),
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
        (itc, on_line(4, "UVW", "XYZ"), "line 6: the header's last line must name"),
        (itc, on_line(5, "^2031062", "2031400"), "line 5: expected an epoch from"),
        (itc, on_line(7, ".*", ""), "line 9: expected seven numbers of a covariance"),
        (itc, lambda text: text.rsplit("\n", 2)[0], "line 19: a covariance is not whole"),
        (oem_xml, on_line(2, "^", "<!DOCTYPE oem>"), "line 2: a DOCTYPE is not allowed"),
        (oem_xml, on_line(20, "<X>", '<X units="m">'), "line 20: X is in 'm'"),
        (oem_xml, on_line(21, ".*", ""), "line 26: Y is missing"),
        (oem_xml, on_line(21, ">.*<", "><"), "line 21: a value of this state is not a number"),
        (oem_xml, lambda text: text[:-30], r"line \d+: the XML is damaged or cut short"),
        (itc, lambda text: gzip.compress(text.encode())[:-20], "the gzip data is cut short"),
        (itc, lambda text: bz2.compress(text.encode())[:-20], "the bz2 data is cut short"),
        (itc, lambda text: zipped(text)[:-20], "the zip data is cut short"),
        (itc, lambda text: zipped(text, text), "the zip archive holds several files"),
        (itc, lambda text: zipped(text, method=zipfile.ZIP_LZMA), "the zip archive is packed by"),
        (nasa, lambda text: f"ITRF\n{text}", "line 1: the header names ITRF, but there is no"),
        (oem, swap("EME2000", "TOD\nREF_FRAME_EPOCH = 2000-001T12:00:00"), ".*TOD has a frame"),
        (ocm, swap("CARTPV", "KEPLERIAN"), "line 14: TRAJ_TYPE is 'KEPLERIAN'; expected CARTP"),
        (ocm, swap("COV_TYPE = CARTPV", "COV_TYPE = ADBARV"), ".*COV_TYPE is 'ADBARV'"),
        (ocm, swap("EME2000", "EFG"), "line 13: TRAJ_REF_FRAME is 'EFG'"),
        (ocm, swap("RTN", "LVLH"), ".*COV_REF_FRAME is 'LVLH'"),
        (ocm, swap("TRAJ_REF_FRAME", "REF_FRAME"), "line 13: the keyword 'REF_FRAME' is unknown"),
        (ocm, swap("[km,", "[ft,"), "line 15: TRAJ_UNITS must give each element's unit"),
        (ocm, swap("LTM", "FULL"), ".*this covariance has 21 of its 36 numbers"),
        (ocm, swap("UTC", "UT1"), "line 7: TIME_SYSTEM is 'UT1'"),
        (ocm, lambda text: text[:-30], ".*the block 'COV' is not closed; the file may be cut"),
        (ocm, lambda text: text * 2, ".*a second message starts here"),
        (lambda o: ocm(o, relative=True), swap("EPOCH_TZERO", "X"), ".*EPOCH_TZERO is missing"),
        (lambda o: ocm(o, replace(o, is_candidate=True)), str, ".*a candidate trajectory and a"),
        (stk, swap("J2000", "TrueOfEpoch"), "line 6: CoordinateSystem is 'TrueOfEpoch'"),
        (stk, swap("EphemerisTime", "EphemerisLLATime"), ".*'EphemerisLLATimePosVel' is not read"),
        (stk, swap("DistanceUnit Kilometers", ""), ".*this state is not one of an Earth orbit"),
        (stk, swap("Earth", "Moon"), "line 5: CENTER_NAME is 'MOON'"),
        (stk, lambda text: text[:-30], ".*END Ephemeris is missing"),
        (stk, lambda text: text * 2, ".*a second ephemeris follows"),
    ],
)
def test_a_bad_file_gets_one_error_with_its_line(saved, write, change, error):
    with pytest.raises(BadEphemeris, match=f"^{error}"):
        reader.read_ephemeris(saved(change(write(ORBIT))))


@pytest.mark.parametrize("pack", PACKERS)
def test_a_file_over_the_limit_is_refused_also_when_packed(saved, monkeypatch, pack):
    monkeypatch.setattr(unpacking, "FILE_BYTES", 1 << 20)
    path = saved(pack(oem(ORBIT) + f"COMMENT {'x' * 999}\n" * 1100))
    with pytest.raises(BadEphemeris, match="larger than the limit of 1 MiB"):
        reader.read_ephemeris(path)


@pytest.mark.parametrize("write", [oem, oem_xml, ocm, ocm_xml, itc, nasa, stk])
@pytest.mark.slow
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


@pytest.mark.parametrize("write", [oem, oem_xml, ocm, ocm_xml, itc, nasa, stk])
def test_no_lost_doubled_or_moved_line_crashes_the_reader(saved, write):
    rng, refused = random.Random(6), 0
    for _ in range(150):
        lines = write(replace(ORBIT, burns=(ORBIT.times[1],))).splitlines()
        for _ in range(rng.randint(1, 3)):
            line = lines.pop(rng.randrange(len(lines)))
            for _ in range(rng.randrange(3)):
                lines.insert(rng.randrange(len(lines) + 1), line)
        try:
            assert reader.read_ephemeris(saved("\n".join(lines))).segments
        except BadEphemeris:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize("pack", PACKERS)
def test_a_damaged_archive_is_refused_or_gives_the_same_states(saved, pack):
    rng, packed = random.Random(7), pack(oem(ORBIT))
    for _ in range(300):
        data = bytearray(packed)
        data[rng.randrange(len(data))] = rng.randrange(256)
        with suppress(BadEphemeris):
            (segment,) = reader.read_ephemeris(saved(data)).segments
            assert segment.states == pytest.approx(ORBIT.states, abs=1e-6)
