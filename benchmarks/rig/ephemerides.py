"""Ephemerides of our own: an orbit through a CDM's state, and writers for each format."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np
from scipy.integrate import solve_ivp

TRIANGLE = np.tril_indices(6)
_NAMES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")


def flown(state, seconds):
    """States in m and m/s at these increasing times from the given one, under J2."""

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
    """Rows R, T and N."""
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
        """Of one object of a CDM, with that CDM's date and its covariance throughout."""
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
    def element(name, children):
        return f"<{name}>\n{''.join(f'<{k}>{v}</{k}>{chr(10)}' for k, v in children)}</{name}>\n"

    def segment(part):
        terms = [f"C{_NAMES[i]}_{_NAMES[j]}" for i, j in zip(*TRIANGLE, strict=True)]
        data = [
            element("stateVector", [("EPOCH", _epoch(t)), *zip(_NAMES, s / 1e3, strict=True)])
            for t, s in zip(part.times, part.states, strict=True)
        ]
        for time, covariance in zip(part.times, part.covariances, strict=False):
            start = [("EPOCH", _epoch(time)), ("COV_REF_FRAME", part.covariance_frame)]
            values = zip(terms, covariance[TRIANGLE] / 1e6, strict=True)
            data.append(element("covarianceMatrix", [*start, *values]))
        metadata = element("metadata", part.metadata().items())
        return f"<segment>\n{metadata}<data>\n{''.join(data)}</data>\n</segment>\n"

    comments = [("COMMENT", text) for text in segments[0].comments()]
    header = element("header", [*comments, ("CREATION_DATE", _epoch(segments[0].created))])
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
