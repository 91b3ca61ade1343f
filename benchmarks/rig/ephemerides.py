"""Makes ephemerides for tests: an orbit through a CDM's state, and a writer for each format."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np
from scipy.integrate import solve_ivp

TRIANGLE = np.tril_indices(6)
_NAMES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")


def flown(state, seconds):
    """Propagate a state under J2 to these increasing times. States are in m and m/s."""

    def motion(_, state):
        r = state[:3]
        length = np.linalg.norm(r)
        j2 = 1.5 * 1.08263e-3 * (6378137 / length) ** 2 * ([1, 1, 3] - 5 * (r[2] / length) ** 2)
        return np.concatenate([state[3:], -3.986004418e14 * r / length**3 * (1 + j2)])

    seconds = np.asarray(seconds, float)
    states = np.tile(np.asarray(state, float), (len(seconds), 1))
    for side in (np.flatnonzero(seconds < 0)[::-1], np.flatnonzero(seconds > 0)):
        if len(side):
            times = seconds[side]
            path = solve_ivp(motion, (0, times[-1]), state, "DOP853", times, rtol=1e-13, atol=1e-9)
            states[side] = path.y.T
    return states


def state_of(body):
    return np.array(body.position_m + body.inertial_velocity_m_s)


def rtn_axes(state):
    """Return the R, T and N axes of a state, as rows."""
    radial, normal = state[:3], np.cross(state[:3], state[3:])
    axes = np.array([radial, np.cross(normal, radial), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


@dataclass(frozen=True)
class Orbit:
    object_id: str
    created: datetime | None
    times: list
    states: np.ndarray  # (N, 6) in m and m/s
    covariances: np.ndarray  # (N, 6, 6), or fewer
    frame: str = "EME2000"
    covariance_frame: str = "RTN"
    system: str = "UTC"
    more_metadata: tuple = ()
    burns: tuple = ()  # times that the file declares as burns; the states are not changed
    is_candidate: bool = False

    @classmethod
    def through(cls, cdm, side=0, seconds=range(-617, 600, 60), **changes):
        """Make the orbit of one object of a CDM, with the CDM's date and its covariance."""
        body, covariance = cdm.objects[side], np.zeros((6, 6))
        terms = body.covariance_rtn_m2 + (body.velocity_covariance_rtn or (0.0,) * 15)
        covariance[TRIANGLE] = covariance.T[TRIANGLE] = terms
        times = [cdm.tca + timedelta(seconds=s) for s in seconds]
        states, covariances = flown(state_of(body), seconds), np.array([covariance] * len(times))
        return replace(cls(body.designator, cdm.created, times, states, covariances), **changes)

    def with_inertial_covariances(self):
        turns = np.array([np.kron(np.eye(2), rtn_axes(state)) for state in self.states])
        covariances = turns.mT @ self.covariances @ turns
        return replace(self, covariances=covariances, covariance_frame=self.frame)

    def with_burn(self, time, delta_v_rtn_m_s):
        """Fly this orbit again with a burn at `time`, which the file then declares."""
        seconds = np.array([(t - time).total_seconds() for t in self.times])
        nearest = abs(seconds).argmin()
        (state,) = flown(self.states[nearest], [-seconds[nearest]])
        state[3:] += rtn_axes(state).T @ delta_v_rtn_m_s
        states = np.where(seconds[:, None] > 0, flown(state, seconds), self.states)
        return replace(self, states=states, burns=(*self.burns, time))

    def comments(self):
        burns = [f"MANEUVER = {_epoch(time)}" for time in self.burns]
        return burns + ["TRAJ_BASIS = CANDIDATE"] * self.is_candidate

    def metadata(self):
        return {
            "OBJECT_NAME": "OURS",
            "OBJECT_ID": self.object_id,
            "CENTER_NAME": "EARTH",
            "REF_FRAME": self.frame,
            "TIME_SYSTEM": self.system,
            "START_TIME": _epoch(self.times[0]),
            **dict(self.more_metadata),
            "STOP_TIME": _epoch(self.times[-1]),
        }


def _epoch(time):
    return f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%f}"


def _numbers(values):
    return " ".join(f"{value:.13e}" for value in values)


def _element(name, children):
    return f"<{name}>\n{''.join(f'<{k}>{v}</{k}>{chr(10)}' for k, v in children)}</{name}>\n"


def oem(*segments):
    lines = ["CCSDS_OEM_VERS = 2.0", *(f"COMMENT {text}" for text in segments[0].comments())]
    lines.append("ORIGINATOR = TEST")
    lines += [f"CREATION_DATE = {_epoch(segments[0].created)}"] if segments[0].created else []
    for part in segments:
        lines += ["META_START", *(f"{k} = {v}" for k, v in part.metadata().items()), "META_STOP"]
        lines += [
            f"{_epoch(t)} {_numbers(s / 1e3)}" for t, s in zip(part.times, part.states, strict=True)
        ]
        lines.append("COVARIANCE_START")
        for time, covariance in zip(part.times, part.covariances, strict=False):
            lines += [f"EPOCH = {_epoch(time)}", f"COV_REF_FRAME = {part.covariance_frame}"]
            lines += [_numbers(row[: i + 1] / 1e6) for i, row in enumerate(covariance)]
        lines.append("COVARIANCE_STOP")
    return "\n".join(lines) + "\n"


def oem_xml(*segments):
    def segment(part):
        terms = [f"C{_NAMES[i]}_{_NAMES[j]}" for i, j in zip(*TRIANGLE, strict=True)]
        data = [
            _element("stateVector", [("EPOCH", _epoch(t)), *zip(_NAMES, s / 1e3, strict=True)])
            for t, s in zip(part.times, part.states, strict=True)
        ]
        for time, covariance in zip(part.times, part.covariances, strict=False):
            start = [("EPOCH", _epoch(time)), ("COV_REF_FRAME", part.covariance_frame)]
            values = zip(terms, covariance[TRIANGLE] / 1e6, strict=True)
            data.append(_element("covarianceMatrix", [*start, *values]))
        metadata = _element("metadata", part.metadata().items())
        return f"<segment>\n{metadata}<data>\n{''.join(data)}</data>\n</segment>\n"

    comments = [("COMMENT", text) for text in segments[0].comments()]
    header = _element("header", [*comments, ("CREATION_DATE", _epoch(segments[0].created))])
    start = '<?xml version="1.0" encoding="UTF-8"?>\n<oem id="CCSDS_OEM_VERS" version="3.0">\n'
    return f"{start}{header}<body>\n{''.join(map(segment, segments))}</body>\n</oem>\n"


def itc(orbit):
    start, stop = (f"{time:%Y-%m-%d %H:%M:%S} UTC" for time in (orbit.times[0], orbit.times[-1]))
    lines = [
        f"created:{orbit.created:%Y-%m-%d %H:%M:%S} UTC",
        f"ephemeris_start:{start} ephemeris_stop:{stop} step_size:60",
        " ".join(["ephemeris_source:test", *(f"COMMENT {text}" for text in orbit.comments())]),
        orbit.covariance_frame.replace("RTN", "UVW"),
    ]
    for time, state, covariance in zip(orbit.times, orbit.states, orbit.covariances, strict=True):
        lines.append(f"{time:%Y%j%H%M%S.%f}"[:-3] + "".join(f" {v:.10f}" for v in state / 1e3))
        rows = covariance[TRIANGLE].reshape(3, 7) / 1e6
        lines += [" ".join(f"{value:.10e}" for value in row) for row in rows]
    return "\n".join(lines) + "\n"


def nasa(orbit):
    return "".join(
        f"{time:%y%j%H%M%S.%f}"[:-3] + "".join(f" {v:.10f}" for v in state / 1e3) + "\n"
        for time, state in zip(orbit.times, orbit.states, strict=True)
    )


def _ordered(covariance, ordering):
    """List a matrix's terms in one of the orderings of an OCM."""
    size = len(covariance)
    if ordering in ("LTM", "UTM"):
        return covariance[(np.tril_indices if ordering == "LTM" else np.triu_indices)(size)]
    sigmas, is_lower = np.sqrt(covariance.diagonal()), np.tri(size, dtype=bool)
    is_covariance = {"FULL": True, "LTMWCC": is_lower, "UTMWCC": is_lower.T}[ordering]
    outer = np.outer(sigmas, sigmas)
    return np.where(is_covariance, covariance, covariance / np.where(outer, outer, 1)).ravel()


def _ocm_blocks(segments, relative=False, ordering="LTM", unit="km", size=6):
    """List an OCM's blocks, each as its name, its keywords and its lines of data."""
    first, unit_m = segments[0], {"km": 1e3, "m": 1}[unit]
    units = f"[{','.join([unit] * 3 + [f'{unit}/s'] * (size - 3))}]"
    kind = "CARTPV" if size == 6 else "CARTP"

    def line(time, values):
        when = (time - first.times[0]).total_seconds() if relative else _epoch(time)
        return f"{when} {_numbers(values)}"

    metadata = {"OBJECT_NAME": "OURS", "OBJECT_DESIGNATOR": first.object_id}
    metadata |= {"TIME_SYSTEM": first.system, "EPOCH_TZERO": _epoch(first.times[0])}
    blocks = [("META", metadata, [])]
    for part in segments:
        keys = {"TRAJ_BASIS": "CANDIDATE" if part.is_candidate else "PREDICTED"}
        keys |= {"CENTER_NAME": "EARTH", "TRAJ_REF_FRAME": part.frame}
        keys |= {"TRAJ_TYPE": kind, "TRAJ_UNITS": units}
        blocks.append(("TRAJ", keys, list(map(line, part.times, part.states[:, :size] / unit_m))))
    for part in (part for part in segments if len(part.covariances)):
        keys = {"COV_REF_FRAME": part.covariance_frame, "COV_TYPE": kind}
        keys |= {"COV_ORDERING": ordering, "COV_UNITS": units}
        terms = [_ordered(c[:size, :size] / unit_m**2, ordering) for c in part.covariances]
        blocks.append(("COV", keys, list(map(line, part.times, terms))))
    for time in first.burns:
        keys = {"MAN_ID": "1", "MAN_BASIS": "PLANNED", "MAN_DEVICE_ID": "ALL"}
        keys["MAN_COMPOSITION"] = f"TIME_{'RELATIVE' if relative else 'ABSOLUTE'},MAN_DURA"
        blocks.append(("MAN", keys, [line(time, [1.0])]))
    return blocks


def ocm(*segments, **layout):
    lines = ["CCSDS_OCM_VERS = 3.0", f"CREATION_DATE = {_epoch(segments[0].created)}"]
    lines.append("ORIGINATOR = TEST")
    for name, keys, data in _ocm_blocks(segments, **layout):
        lines += [f"{name}_START", *(f"{k} = {v}" for k, v in keys.items()), *data, f"{name}_STOP"]
    return "\n".join(lines) + "\n"


def ocm_xml(*segments, **layout):
    metadata, *data = (
        _element(
            name.lower().replace("meta", "metadata"),
            [*keys.items(), *((f"{name.lower()}Line", line) for line in lines)],
        )
        for name, keys, lines in _ocm_blocks(segments, **layout)
    )
    created = _epoch(segments[0].created)
    header = _element("header", [("CREATION_DATE", created), ("ORIGINATOR", "TEST")])
    start = '<?xml version="1.0" encoding="UTF-8"?>\n<ocm id="CCSDS_OCM_VERS" version="3.0">\n'
    segment = f"<segment>\n{metadata}<data>\n{''.join(data)}</data>\n</segment>\n"
    return f"{start}{header}<body>\n{segment}</body>\n</ocm>\n"


def stk(orbit, ordering="LTM", unit="km", size=6):
    names = {"EME2000": "J2000", "GCRF": "ICRF", "ITRF": "Fixed", "TEME": "TEMEOfDate"}
    names |= {"TOD": "TrueOfDate", "MOD": "MeanOfDate", "RTN": "RIC", "NTW": "NTC"}
    unit_m, columns = {"km": 1e3, "m": 1}[unit], "TimePosVel" if size == 6 else "TimePos"
    seconds = [(time - orbit.times[0]).total_seconds() for time in orbit.times]
    terms = [_ordered(c[:size, :size] / unit_m**2, ordering) for c in orbit.covariances]
    lines = [
        "stk.v.12.0",
        f"# CREATION_DATE = {_epoch(orbit.created)}",
        *(f"# {text}" for text in orbit.comments()),
        "BEGIN Ephemeris",
        f"ScenarioEpoch {orbit.times[0]:%d %b %Y %H:%M:%S.%f}",
        "CentralBody Earth",
        f"CoordinateSystem {names[orbit.frame]}",
        f"CovarianceCoordinateSystem {names.get(orbit.covariance_frame, orbit.covariance_frame)}",
        f"CovarianceFormat {'Lower' if ordering == 'LTM' else 'Upper'}Triangular",
        *(["DistanceUnit Kilometers"] if unit == "km" else []),
        f"Ephemeris{columns}",
        *(f"{s} {_numbers(v[:size] / unit_m)}" for s, v in zip(seconds, orbit.states, strict=True)),
        f"Covariance{columns}",
        *(f"{s} {_numbers(values)}" for s, values in zip(seconds, terms, strict=False)),
        "END Ephemeris",
    ]
    return "\n".join(lines) + "\n"
