"""Prints the demo's output: two alerts, the totals, showcases, a plan and the passes to act on."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from safemargin.assessment import Assessment, Policy
from safemargin.assessment.model import Mode, ObjectName
from safemargin.assessment.provenance.identity import is_one_pass
from safemargin.cdm import Rejection, read_bytes
from safemargin.cli.plan_table import plan_table
from safemargin.cli.table import AssessmentTable, level_counts
from safemargin.local.generator import SampleCdm, Showcase
from safemargin.planning import BurnSettings, Planner, scenarios_of
from safemargin.text import metres, printable, probability
from safemargin.tracking.conjunction import Status
from safemargin.tracking.evidence.precedence import decide
from safemargin.tracking.evidence.update import Update
from safemargin.tracking.priority import Priority, PriorityRule, pc_of

_HEADINGS: dict[Showcase, str] = {
    "private": "Two operators settle this one in a private session, from their own ephemerides",
    "sealed": "This session is sealed, so it gives a level and no margin",
    "curve": "Only the curve of the orbits shows this one",
}
_SHOWN_LEVELS = "concern", "clear"  # The first made-up alert of each is printed in full.
_MOST_PASSES = 4  # This limits the list of made-up passes. The user's own are all named.


class _Pass(NamedTuple):
    """What the demo's last lines say about one conjunction."""

    objects: tuple[ObjectName, ObjectName]
    priority: Priority | None
    pc: float | None
    decide_by: datetime | None
    page: str = ""  # This is its address on the board, if the board stays up.


class DemoOutput:
    """Collects the demo's alerts, and prints the ones that are worth showing."""

    def __init__(self, samples: list[SampleCdm], policy: Policy) -> None:
        """Prepare the output. With no samples the CDMs are the user's own, and all are shown."""
        self._samples = {message.message_id: message for message in samples}
        self._policy, self._table = policy, AssessmentTable(flush=True)
        self._levels: dict[Mode, Counter[str]] = {"centralized": Counter(), "private": Counter()}
        self._alerts: dict[str, dict[Mode, Assessment]] = defaultdict(dict)  # by message id
        self._public: list[Assessment] = []

    def show(self, result: Assessment | Rejection) -> None:
        """Count a result, and print it unless it is one of the many made-up ones."""
        if isinstance(result, Assessment):
            if result.mode == "centralized":
                self._public.append(result)
            self._levels[result.mode][result.level] += 1
            if sample := self._samples.get(result.message_id or ""):
                self._alerts[sample.message_id][result.mode] = result
                is_wanted = result.level in _SHOWN_LEVELS and not self._table.levels[result.level]
                if sample.showcase or not is_wanted:  # The showcases come later.
                    return
        self._table.show(result)

    def print_totals(self, seconds: float | None) -> None:
        """Print the count at each level. `seconds` is None if the CDMs did not go through Kafka."""
        public, private = self._levels["centralized"], self._levels["private"]
        cdms, rejected = public.total(), self._table.rejected
        if hidden := cdms + private.total() - self._table.levels.total():
            print(f"… and {hidden:,} more results.\n")
        if seconds is None:
            print(f"{cdms:,} assessed: {level_counts(public)}; {rejected:,} rejected.")
            return
        rate = f" in {seconds:.2f} s ({cdms / seconds:,.0f} a second)" if seconds else ""
        print(f"{cdms:,} CDMs went through Kafka{rate}, and {rejected:,} were rejected.")
        print(f"  From the public CDMs:  {level_counts(public)}")
        if private:
            print(f"  From private sessions: {level_counts(private)}")

    def print_showcases(self) -> None:
        """Print how a private session, a sealed one and the curved orbits each change a verdict."""
        newest = {sample.showcase: self._alerts[name] for name, sample in self._samples.items()}
        for showcase, heading in _HEADINGS.items():
            alerts = newest.get(showcase, {})
            if rows := list(_curve_rows(alerts) if showcase == "curve" else _session_rows(alerts)):
                first, second = alerts["centralized"].objects
                print(f"\n{heading}.\n{first} × {second}:")
                print(*(f"  {label + ':':29}{words}" for label, words in rows), sep="\n")

    def print_plan(self) -> None:
        """Print a burn for the curved-orbit showcase, which no operator's own data clears."""
        curve = [sample for sample in self._samples.values() if sample.showcase == "curve"]
        if not curve:
            return
        outcomes = [reading.outcome for reading in read_bytes(curve[-1].kvn().encode(), "<sample>")]
        settings, now = BurnSettings.exactly(), datetime.now(UTC)
        print("\nThat concern needs a burn, and `safemargin plan` finds the least one.")
        for scenario in scenarios_of(outcomes, None, self._policy, settings, now):
            print(plan_table(Planner(scenario, self._policy, settings, now).plan()))

    def print_passes_to_act_on(self, statuses: Sequence[Status] | None, board: str = "") -> None:
        """Name the tracker's passes to act on, with their pages if the `board` stays up.

        With None, no tracker ran, and its rules are applied here to the public alerts.
        """
        if statuses is None:
            passes = list(_passes_without_tracker(self._public, self._policy))
        else:
            passes = [
                _Pass(s.objects, s.priority, s.largest_pc, s.decide_by, board and f"{board}#{s.id}")
                for s in statuses
            ]
        urgent = [each for each in passes if each.priority == "act"]
        later = sum(each.priority == "prepare" for each in passes)
        counts = f"{_passes(later)} to prepare for, and {_passes(len(urgent))} to act on"
        print(f"\nThat leaves {counts}{':' if urgent else '.'}")
        shown = urgent[:_MOST_PASSES] if self._samples else urgent
        for (first, second), _, pc, decide_by, page in shown:
            risk = "" if pc is None else f", Pc {probability(pc)}"
            line = f"  {first} × {second}{risk}: decide by {decide_by:%Y-%m-%d %H:%M} UTC"
            print(printable(line) + (page and f"\n    {page}"))
        if len(shown) < len(urgent):
            print(f"  … and {len(urgent) - len(shown):,} more.")
        sys.stdout.flush()


def _passes(count: int) -> str:
    return {0: "no pass", 1: "1 pass"}.get(count, f"{count:,} passes")


def _passes_without_tracker(alerts: Sequence[Assessment], policy: Policy) -> Iterator[_Pass]:
    """Group public alerts by pass, and give each pass its priority by the tracker's rules."""
    now, rule = datetime.now(UTC), PriorityRule(pc_concern=policy.pc_concern)
    histories: list[list[Update]] = []
    for number, alert in enumerate(sorted(alerts, key=lambda alert: (alert.pair, alert.tca))):
        last = histories[-1][-1].assessment if histories else None
        if not (last and last.pair == alert.pair and is_one_pass(last, alert)):
            histories.append([])
        histories[-1].append(Update(id=str(number), received=now, assessment=alert))
    for history in sorted(histories, key=lambda history: history[0].assessment.tca):
        standing = decide(sorted(history, key=lambda update: update.created)).standing
        deciding = standing[0].result.assessment
        priority = rule.triage(standing, deciding.tca, now).priority
        yield _Pass(deciding.objects, priority, pc_of(standing[0]), rule.decide_by(deciding.tca))


def _curve_rows(alerts: dict[Mode, Assessment]) -> Iterator[tuple[str, str]]:
    if (alert := alerts.get("centralized")) and (curved := alert.curved) and alert.pc is not None:
        flat_pc = probability(alert.pc)
        side = "after" if curved.offset_s > 0 else "before"
        yield "along straight lines", f"{_margin(alert)}, Pc {flat_pc}"
        yield (
            "along the curved orbits",
            f"{alert.level}, margin {metres(curved.margin_m)} m, Pc {curved.pc:.1e}, "
            f"{abs(curved.offset_s):.0f} s {side} TCA",
        )


def _session_rows(alerts: dict[Mode, Assessment]) -> Iterator[tuple[str, str]]:
    if (public := alerts.get("centralized")) and (own := alerts.get("private")):
        yield "with the public covariances", f"{public.level}, {_margin(public)}"
        if "sealed" in own.flags:
            yield "with their own, sealed", own.level
        else:
            yield "with the operators' own", f"{own.level}, {_margin(own)}"


def _margin(alert: Assessment) -> str:
    margin_m = metres(alert.deciding_margins.encounter_m)
    return f"{alert.decision_sigma:g}σ encounter margin {margin_m} m"
