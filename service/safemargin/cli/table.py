"""Prints assessments as the table that `assess`, `watch` and `demo` show."""

import textwrap
from collections import Counter
from collections.abc import Iterable

from rich.console import Console

from safemargin.assessment.model import LEVELS, Assessment
from safemargin.assessment.provenance.identity import is_ephemeris
from safemargin.assessment.wording import curve_decides, curve_matters, explain
from safemargin.cdm import Rejection
from safemargin.text import metres, printable

_COLOURS = {
    "concern": "1;31",
    "unknown": "1;35",
    "watch": "1;33",
    "clear": "32",
    "rejected": "1;31",
}
_INDENT = " " * 9


def level_counts(levels: Counter[str]) -> str:
    """Say how many results have each level, the most urgent first."""
    return ", ".join(f"{levels[level]:,} {level}" for level in LEVELS)


def _number_rows(result: Assessment) -> list[str]:
    """Format the margins. The curved row appears if it differs, and comes first if it decides."""

    def row(label: str, margins: Iterable[str], *more: str) -> str:
        return f"{label:9}" + "".join(f" {text:>8}" for text in margins) + "".join(more)

    rows = [
        row("at TCA", (metres(margins.tca_m) for margins in result.margins)),
        row(
            "encounter",
            (metres(margins.encounter_m) for margins in result.margins),
            _risk(result.critical_sigma, result.pc),
        ),
    ]
    if (curved := result.curved) and curve_matters(result):
        is_shown = (margins.sigma == result.decision_sigma for margins in result.margins)
        margins = (metres(curved.margin_m) if shown else "" for shown in is_shown)
        line = row("curved", margins, _risk(curved.critical_sigma, curved.pc))
        rows.insert(0 if curve_decides(result) else len(rows), line)
    return rows


def pc_cell(pc: float | None) -> str:
    """Format a probability of collision in at most eight characters."""
    return "-" if pc is None else "<1e-30" if pc < 1e-30 else f"{pc:.1e}"


def _risk(critical_sigma: float | None, pc: float | None) -> str:
    digits = 2 if (critical_sigma or 0) < 100 else 0
    sigma = "-" if critical_sigma is None else f"{critical_sigma:.{digits}f}"
    return f" {sigma:>6} {pc_cell(pc):>7}"


class AssessmentTable:
    """Prints each result as it arrives, which is why its columns have fixed widths."""

    def __init__(self, flush: bool = False) -> None:
        console = Console()
        self._has_colour = bool(console.color_system) and not console.no_color
        self._width = max(console.width, 60) if console.is_terminal else 0
        self._flush = flush
        self._sigmas: list[float] | None = None
        self.levels: Counter[str] = Counter()
        self.rejected = 0

    def show(self, result: Assessment | Rejection) -> None:
        if isinstance(result, Rejection):
            self.rejected += 1
            lines = [f"{self._level('rejected')} {printable(str(result))}"]
        else:
            self.levels[result.level] += 1
            lines = self._rows(result)
        print(*lines, "", sep="\n", flush=self._flush)

    def summary(self) -> str:
        rejected = f"; {self.rejected:,} rejected" if self.rejected else ""
        return f"{self.levels.total():,} assessed: {level_counts(self.levels)}{rejected}."

    def _rows(self, result: Assessment) -> list[str]:
        lines = []
        if (sigmas := [margins.sigma for margins in result.margins]) != self._sigmas:
            self._sigmas = sigmas
            columns = "".join(f"{f'{sigma:g}σ':>9}" for sigma in sigmas)
            heading = f"{'level':8} {'TCA (UTC)':19} {'miss m':>8}  {'margin m':9}{columns}"
            lines.append(self._styled(f"{heading} crit σ      Pc", "1"))
        (first, second), mode = result.objects, ", private session" * (result.mode == "private")
        lines.append(f"{self._level(result.level)} {printable(f'{first} × {second}')}{mode}")
        lead = f"{result.tca:%Y-%m-%d %H:%M:%S} {metres(result.miss_distance_m):>8}"
        for i, numbers in enumerate(_number_rows(result)):
            lines.append(f"{_INDENT}{'' if i else lead:28}  {numbers}".rstrip())
        names = [body.ephemeris_name for body in result.objects]
        used = "".join(f", ephemeris {name}" for name in names if is_ephemeris(name))
        why = printable(f"{explain(result)} CDM {result.message_id or 'without an id'}{used}")
        wrapped = (
            textwrap.wrap(why, self._width - len(_INDENT), break_on_hyphens=False)
            if self._width
            else [why]
        )
        return lines + [self._styled(_INDENT + line, "2") for line in wrapped]

    def _level(self, level: str) -> str:
        return self._styled(f"{level:8}", _COLOURS[level])

    def _styled(self, text: str, code: str) -> str:
        return f"\x1b[{code}m{text}\x1b[0m" if self._has_colour else text
