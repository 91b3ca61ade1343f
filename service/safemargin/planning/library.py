"""Provides `safemargin.plan`, which plans burns from the bytes of CDMs."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import numpy as np

from safemargin import assessment
from safemargin.assessment import Policy
from safemargin.cdm import Rejection, read_bytes
from safemargin.dates import parse_date
from safemargin.geometry.solvers import Solver
from safemargin.orbits.propagation import closest_approach, propagate
from safemargin.planning.model import BurnSettings, Plan
from safemargin.planning.planner import Planner
from safemargin.planning.selection import scenarios_of


def plan(
    data: bytes | str,
    *,
    object: str | int | None = None,
    burn_at: Iterable[datetime | str] | datetime | str = (),
    along_track: bool = False,
    max_delta_v: float = 10,
    burn_error: float = 0,
    best_effort: bool = False,
    sigma: Sequence[float] | float = (1, 2, 3),
    solver: Solver = "newton",
    hbr: float | None = None,
    radii: Mapping[str, float] | str | Path | None = None,
    decision_sigma: float = 3,
    pc_concern: float = 1e-4,
    pc_watch: float = 1e-7,
) -> list[Plan | Rejection]:
    """Find the least burns after which all of an object's CDMs in `data` are clear.

    The result has a `Plan` for `object`, or for each OBJECT1, and then a `Rejection` for each
    message that cannot be read. `max_delta_v` is in m/s, and `burn_error` is a share of the burn.
    From `sigma` on, the arguments are those of `assess`. A bad one raises a ValueError.
    """
    if isinstance(data, str):
        data = data.encode(errors="replace")
    if not isinstance(data, bytes | bytearray | memoryview):
        raise ValueError(f"data is a {type(data).__name__}; expected CDMs' bytes or text")
    policy = Policy.exactly(
        sigma=sigma,
        solver=solver,
        hbr=hbr,
        radii=radii,
        decision_sigma=decision_sigma,
        pc_concern=pc_concern,
        pc_watch=pc_watch,
    )
    settings = BurnSettings.exactly(
        along_track=along_track,
        max_delta_v=max_delta_v,
        burn_error=burn_error,
        best_effort=best_effort,
    )
    given = burn_at if isinstance(burn_at, Iterable) and not isinstance(burn_at, str) else [burn_at]
    try:
        times = [burn_time(time) for time in given]
    except ValueError as error:
        raise ValueError(f"burn_at: {error}") from None
    outcomes = [reading.outcome for reading in read_bytes(bytes(data), "<data>")]
    now, designator = datetime.now(UTC), None if object is None else str(object)
    plans = [
        Planner(scenario, policy, settings, now).plan(times)
        for scenario in scenarios_of(outcomes, designator, policy, settings, now)
    ]
    return [*plans, *(outcome for outcome in outcomes if isinstance(outcome, Rejection))]


def burn_time(time: datetime | str) -> datetime:
    """Return a burn time in UTC. Text is read as a CDM's dates are, and no zone means UTC."""
    if isinstance(time, datetime):
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    try:
        return parse_date(str(time))
    except ValueError as error:
        raise ValueError(f"{time!r} is not a time: {error}") from None


@cache
def warm_up() -> None:
    """Compile or load every kernel that a plan uses."""
    assessment.warm_up(Policy.exactly())
    propagate(np.empty((0, 2, 3)), np.empty(0), 1.0)
    closest_approach(np.empty((0, 2, 2, 3)), 1.0, 1.0)
