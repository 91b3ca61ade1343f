"""The settings that shape the result of an assessment."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator
from pydantic_settings import NoDecode

from safemargin.assessment.radii_file import LARGEST_RADIUS_M, read_radii
from safemargin.cdm.message import normal_designator
from safemargin.geometry.solvers import Solver
from safemargin.settings import Settings

Sigma = Annotated[float, Field(gt=0, le=1000)]
Radius = Annotated[float, Field(gt=0, le=LARGEST_RADIUS_M)]
Probability = Annotated[float, Field(gt=0, lt=1)]


class Policy(Settings):
    """The sigma levels, Pc thresholds, radii and solver with which CDMs are assessed."""

    sigma: Annotated[tuple[Sigma, ...], NoDecode, Field(min_length=1, max_length=20)] = (
        1.0,
        2.0,
        3.0,
    )
    decision_sigma: Sigma = 3.0
    pc_concern: Probability = 1e-4
    pc_watch: Probability = 1e-7
    hbr: Radius | None = None
    solver: Solver = "newton"
    radii: Annotated[dict[str, Radius] | None, NoDecode] = None  # each object's own, by designator

    @field_validator("radii", mode="before")
    @classmethod
    def _read(cls, value: Any) -> Any:
        """Accept the radii as a mapping, or as the path of a CSV file."""
        if isinstance(value, Mapping):
            return {normal_designator(str(name)): radius_m for name, radius_m in value.items()}
        return read_radii(Path(value)) if isinstance(value, str | Path) else value

    @field_validator("sigma", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        """Accept the sigma levels as one number, or as text with commas."""
        if isinstance(value, str):
            return value.strip("[]").split(",")
        return (value,) if isinstance(value, int | float) else value

    @model_validator(mode="after")
    def _thresholds_are_in_order(self) -> Self:
        if self.pc_watch > self.pc_concern:
            raise ValueError("pc_watch must not be above pc_concern")
        return self

    @property
    def solved_sigmas(self) -> tuple[float, ...]:
        """The sigma levels to solve: those published, then the decision sigma if it is another."""
        return (
            self.sigma if self.decision_sigma in self.sigma else (*self.sigma, self.decision_sigma)
        )

    @property
    def decision_level(self) -> int:
        """The index of the decision sigma in `solved_sigmas`."""
        sigma, deciding = self.sigma, self.decision_sigma
        return sigma.index(deciding) if deciding in sigma else len(sigma)
