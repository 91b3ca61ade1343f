"""The table of `assess`, `watch` and `demo`. It prints as it goes, so its columns are fixed."""

import textwrap
from collections import Counter

from rich.console import Console

from safemargin.assessment.model import LEVELS, Assessment
from safemargin.assessment.verdict import explain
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
    return ", ".join(f"{levels[level]:,} {level}" for level in LEVELS)


class Table:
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
        at_tca = "".join(f" {metres(margins.tca_m):>8}" for margins in result.margins)
        in_plane = "".join(f" {metres(margins.encounter_m):>8}" for margins in result.margins)
        critical = (
            "-"
            if result.critical_sigma is None
            else f"{result.critical_sigma:.{2 if result.critical_sigma < 100 else 0}f}"
        )
        pc = "-" if result.pc is None else "<1e-30" if result.pc < 1e-30 else f"{result.pc:.1e}"
        (first, second), miss = result.objects, metres(result.miss_distance_m)
        mode = ", private session" if result.mode == "private" else ""
        lines += [
            f"{self._level(result.level)} {printable(f'{first} × {second}')}{mode}",
            f"{_INDENT}{result.tca:%Y-%m-%d %H:%M:%S} {miss:>8}  at TCA   {at_tca}",
            f"{_INDENT}{'':28}  encounter{in_plane} {critical:>6} {pc:>7}",
        ]
        why = printable(f"{explain(result)} CDM {result.message_id or 'without an id'}")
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
