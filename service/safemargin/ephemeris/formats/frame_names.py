"""The names by which files call reference frames. A name that is not listed here is refused."""

import re
from typing import cast

from safemargin.ephemeris.frames import is_state_frame
from safemargin.ephemeris.model import BadEphemeris, CovarianceFrame, StateFrame, quoted

# Each pattern matches a name in capitals, without its dashes, underscores and spaces.
_PATTERNS: dict[CovarianceFrame, str] = {
    "EME2000": r"EME2000|J2000|MEME(2000)?",
    "GCRF": r"[GI]CRF\d?",
    "ITRF": r"ITRF(\d\d){0,2}|FIXEDEARTH",
    "TEME": r"TEME(OFDATE)?",
    "TOD": r"TOD(EARTH)?|TRUEOFDATE",
    "MOD": r"MOD(EARTH)?|MEANOFDATE",
    "RTN": r"(RTN|RSW|RIC|UVW|QSW)(INERTIAL|ROTATING)?",
    "TNW": r"TNW(INERTIAL|ROTATING)?",
    "NTW": r"(NTW|NTC)(INERTIAL|ROTATING)?",
    "VNC": r"VNC(INERTIAL|ROTATING)?",
}
_EXPECTED = "expected EME2000, GCRF, ITRF, TEME, TOD or MOD"
# A name has claimed a frame if it starts with one of these, or is laid out as Space-Track's are.
_CLAIMS_A_FRAME = re.compile(
    r"(?i:ECE?F|ECR|EFG|TDR|PEF|GTOD|[CT]IRS|[MT]OE|B1950|WGS84)[-_. ]|[A-Z\d]+_\w+_.*_\d{7}_"
)


def known_frame(name: str) -> CovarianceFrame | None:
    """Return the frame that this name stands for, or None."""
    plain = re.sub(r"[-_ ]", "", name.upper())
    for frame, pattern in _PATTERNS.items():
        if re.fullmatch(pattern, plain):
            return cast(CovarianceFrame, frame + "_ROTATING" * plain.endswith("ROTATING"))
    return None


def state_frame(name: str, key: str, line: int | None) -> StateFrame:
    """Return the frame of the states that the keyword `key` names, or raise BadEphemeris."""
    if (frame := known_frame(name)) and is_state_frame(frame):
        return frame
    raise BadEphemeris(f"{key} is {quoted(name)}; {_EXPECTED}", line)


def covariance_frame(name: str, key: str, line: int) -> CovarianceFrame:
    """Return the frame of a covariance that the keyword `key` names, or raise BadEphemeris."""
    if frame := known_frame(name):
        return frame
    raise BadEphemeris(f"{key} is {quoted(name)}; {_EXPECTED}, or RTN, TNW, NTW or VNC", line)


def frame_in_file_name(file_name: str) -> StateFrame | None:
    """Return the frame that starts a file's name, as in TEME_25544_…, or None if none does."""
    start = re.split(r"[-_. ]", file_name)[0]
    if re.match(r"(?i)MOD[-_ ]ITC", file_name):  # short for Modified ITC
        return None
    if frame := known_frame(start):
        return frame if is_state_frame(frame) else None
    if start[:1].isalpha() and _CLAIMS_A_FRAME.match(file_name):
        return state_frame(start, "the frame that starts the file's name", None)
    return None
