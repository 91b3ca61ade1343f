"""Makes up CDMs as flat Space-Track keys, and writes them in each format."""

import csv
import io
import json
import math
from xml.sax.saxutils import escape

import safemargin

STATE = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
COVARIANCE = ("CR_R", "CT_R", "CT_T", "CN_R", "CN_T", "CN_N")
UNITS = {
    **dict.fromkeys(STATE[:3], "km"),
    **dict.fromkeys(STATE[3:], "km/s"),
    **dict.fromkeys(COVARIANCE, "m**2"),
    "MISS_DISTANCE": "m",
    "HBR": "m",
}
ORBIT_RADIUS_KM = 7000.0


def covariance(number, sigmas, correlation=0.0):
    r, t, n = sigmas
    terms = r * r, correlation * r * t, t * t, 0.0, 0.0, n * n
    return {f"SAT{number}_{key}": repr(float(v)) for key, v in zip(COVARIANCE, terms, strict=True)}


def crossing(
    height_m=400.0,
    sigmas1=(10, 200, 10),
    sigmas2=(20, 500, 15),
    angle_deg=90.0,
    correlation=0.0,
    **changes,
):
    """Return a CDM of two circular orbits that cross on the x axis, the second `height_m` higher.

    With no correlation, both margins at k sigma are exactly height_m − k(σR₁ + σR₂).
    A change to None removes its key.
    """
    angle = math.radians(angle_deg)
    states = (
        (ORBIT_RADIUS_KM, 0, 0, 0, 7.5, 0),
        (ORBIT_RADIUS_KM + height_m / 1e3, 0, 0, 0, 7.5 * math.cos(angle), 7.5 * math.sin(angle)),
    )
    flat = {
        "CCSDS_CDM_VERS": "1.0",
        "CREATION_DATE": "2031-03-01T06:00:00",
        "ORIGINATOR": "TEST",
        "MESSAGE_ID": "M-1",
        "COMMENT": "HBR = 12 [m]",
        "TCA": "2031-03-03T12:30:15.250",
        "MISS_DISTANCE": str(int(abs(height_m))),
    }
    for number, state, sigmas in zip((1, 2), states, (sigmas1, sigmas2), strict=True):
        flat |= {
            f"SAT{number}_OBJECT": f"OBJECT{number}",
            f"SAT{number}_OBJECT_DESIGNATOR": f"00000{number}00{number}",
            f"SAT{number}_OBJECT_NAME": ("ONE", "TWO")[number - 1],
            f"SAT{number}_COVARIANCE_METHOD": "CALCULATED",
            f"SAT{number}_REF_FRAME": "EME2000",
            **{f"SAT{number}_{k}": repr(float(v)) for k, v in zip(STATE, state, strict=True)},
            **(covariance(number, sigmas, correlation) if sigmas else {}),
        }
    flat |= changes
    return {key: str(value) for key, value in flat.items() if value is not None}


def sections(flat):
    """Yield the header and then each object, as lists of (key, value, unit)."""
    for prefix in ("", "SAT1_", "SAT2_"):
        own = [key for key in flat if key.startswith(prefix) and (prefix or key[:3] != "SAT")]
        yield [
            (name, flat[key], flat.get(f"{key}_UNIT", UNITS.get(name)))
            for key in own
            if not (name := key.removeprefix(prefix)).endswith("_UNIT")
        ]


def kvn(*flats):
    return "".join(
        f"COMMENT {value}\n"
        if key.startswith("COMMENT")
        else f"{key} = {value}{f' [{unit}]' if unit else ''}\n"
        for flat in flats
        for section in sections(flat)
        for key, value, unit in section
    )


def xml(*flats):
    def elements(section):
        for key, value, unit in section:
            tag = "COMMENT" if key.startswith("COMMENT") else key
            if key != "CCSDS_CDM_VERS":
                units = f' units="{unit}"' if unit else ""
                yield f"<{tag}{units}>{escape(value)}</{tag}>\n"

    def cdm(flat):
        header, first, second = ("".join(elements(section)) for section in sections(flat))
        return (
            f'<cdm id="CCSDS_CDM_VERS" version="1.0">\n<header>\n{header}</header>\n<body>\n'
            f"<segment>\n{first}</segment>\n<segment>\n{second}</segment>\n</body>\n</cdm>\n"
        )

    body = "".join(map(cdm, flats))
    return '<?xml version="1.0"?>\n' + (f"<ndm>\n{body}</ndm>\n" if len(flats) > 1 else body)


def json_array(*flats):
    return json.dumps(flats, indent=1, ensure_ascii=False)


def json_lines(*flats):
    return "".join(json.dumps(flat, ensure_ascii=False) + "\n" for flat in flats)


def table(*flats, delimiter=","):
    text = io.StringIO()
    names = list(dict.fromkeys(key for flat in flats for key in flat))
    writer = csv.DictWriter(text, names, delimiter=delimiter, lineterminator="\n")
    writer.writeheader()
    writer.writerows(flats)
    return text.getvalue()


WRITERS = [kvn, xml, json_array, json_lines, table]


def assessed(flat, **settings):
    """Return the assessment of one flat CDM."""
    (result,) = safemargin.assess(kvn(flat), **settings)
    assert isinstance(result, safemargin.Assessment), result
    return result
