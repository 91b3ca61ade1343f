"""The settings of the service's side of private sessions."""

from pathlib import Path

from pydantic import Field, PositiveInt

from safemargin.private.protocol.messages import MAX_CONJUNCTIONS, MAX_TIMEOUT_S, Rounds
from safemargin.settings import Settings


class PrivateSettings(Settings):
    """Private sessions are held only if both `registry` and `key` are given."""

    registry: Path | None = None
    key: Path | None = None
    session_timeout_s: float = Field(60, gt=0, le=MAX_TIMEOUT_S)
    session_gap_m: float = Field(0.01, ge=1e-5, le=1e3)
    session_max_rounds: Rounds = 2000
    session_size: int = Field(MAX_CONJUNCTIONS, ge=1, le=MAX_CONJUNCTIONS)
    max_sessions: PositiveInt = 16
    require_checked_agents: bool = False  # If so, no agent of 0.1 or 0.2 may lower a level.
