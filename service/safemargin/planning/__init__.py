"""Finds the smallest burn that makes all passes of a satellite clear. Nothing here does I/O."""

from safemargin.planning.checker import OutOfTime
from safemargin.planning.library import plan, warm_up
from safemargin.planning.model import BurnSettings, Option, Plan
from safemargin.planning.planner import Planner
from safemargin.planning.selection import scenarios_of

__all__ = [
    "BurnSettings",
    "Option",
    "OutOfTime",
    "Plan",
    "Planner",
    "plan",
    "scenarios_of",
    "warm_up",
]
