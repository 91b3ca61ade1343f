"""Prints the demo's output: a few alerts as they come, the totals, three showcases and a plan."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

from safemargin.assessment import Assessment, Policy
from safemargin.assessment.model import Mode
from safemargin.cdm import Rejection, read_bytes
from safemargin.cli.plan_table import plan_table
from safemargin.cli.table import AssessmentTable, level_counts
from safemargin.local.generator import SampleCdm, Showcase
from safemargin.planning import BurnSettings, Planner, cases_of
from safemargin.text import metres, probability

_HEADINGS: dict[Showcase, str] = {
    "private": "Two operators settle this one in a private session, from their own ephemerides",
    "sealed": "This session is sealed, so it gives a level and no margin",
    "curve": "Only the curve of the orbits shows this one",
}


class DemoOutput:
    """Collects the demo's alerts, and prints the ones that are worth showing."""

    def __init__(self, samples: list[SampleCdm], policy: Policy) -> None:
        """Prepare the output. With no samples the CDMs are the user's own, and all are shown."""
        self._samples = {message.message_id: message for message in samples}
        self._policy, self._table = policy, AssessmentTable(flush=True)
        self._levels: dict[Mode, Counter[str]] = {"centralized": Counter(), "private": Counter()}
        self._alerts: dict[str, dict[Mode, Assessment]] = defaultdict(dict)  # by message id

    def show(self, result: Assessment | Rejection) -> None:
        if isinstance(result, Assessment):
            self._levels[result.mode][result.level] += 1
            if sample := self._samples.get(result.message_id or ""):
                self._alerts[sample.message_id][result.mode] = result
                if sample.showcase or self._table.levels[result.level]:
                    return  # One of each level is enough, and the showcases come later.
        self._table.show(result)

    def print_totals(self, seconds: float | None) -> None:
        """Print the count at each level. `seconds` is None if the CDMs did not go through Kafka."""
        public, private = self._levels["centralized"], self._levels["private"]
        cdms, rejected = public.total(), self._table.rejected
        if hidden := cdms + private.total() - self._table.levels.total():
            print(f"… and {hidden:,} more.\n")
        if seconds is None:
            print(f"{cdms:,} assessed: {level_counts(public)}; {rejected:,} rejected.")
            return
        rate = f" in {seconds:.2f} s ({cdms / seconds:,.0f} a second)" if seconds else ""
        print(f"{cdms:,} CDMs went through Kafka{rate}, and {rejected:,} were rejected.")
        print(f"  From the public CDMs:  {level_counts(public)}")
        if private:
            print(f"  From private sessions: {level_counts(private)}")

    def print_showcases(self) -> None:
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
        for case in cases_of(outcomes, None, self._policy, settings, now):
            print(plan_table(Planner(case, self._policy, settings, now).plan()))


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
