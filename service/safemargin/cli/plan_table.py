"""Formats a plan as a text table, for `plan` and the demo."""

import textwrap
from collections import Counter

from safemargin.assessment import Assessment
from safemargin.assessment.model import LEVELS
from safemargin.assessment.provenance.identity import is_ephemeris
from safemargin.assessment.wording import leading
from safemargin.cli.table import pc_cell
from safemargin.planning import Option, Plan
from safemargin.planning.formatting import duration, mm_s
from safemargin.text import metres, printable

_WIDTH = 100


def plan_table(plan: Plan) -> str:
    """Return the summary, the options, each pass before and after the best burn, and the notes."""
    blocks = [_wrapped(f"{plan.object_name}: {plan.summary}", "")]
    if plan.options:
        heading = f"  {'burn at (UTC)':19} {'before TCA':>11} {'Δv mm/s':>9}"
        heading += "".join(f" {axis:>9}" for axis in "RTN") + "  after"
        blocks.append([heading, *(_option_row(option, plan) for option in plan.options)])
    blocks.append(_pass_rows(plan))
    if plan.notes:
        blocks.append([line for note in plan.notes for line in _wrapped(f"- {note}", "  ")])
    return "\n\n".join("\n".join(block) for block in blocks)


def _wrapped(text: str, indent: str) -> list[str]:
    return textwrap.wrap(
        printable(text),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=2 * indent,
        break_on_hyphens=False,
    )


def _option_row(option: Option, plan: Plan) -> str:
    size_m_s, lead = option.delta_v_m_s, duration(plan.lead_of(option))
    parts = "".join(f" {mm_s(part, size_m_s, '+'):>9}" for part in option.delta_v_rtn_m_s)
    worst = min((after.level for after in option.after), key=LEVELS.index)
    mark = "  ← best" if option is plan.best and len(plan.options) > 1 else ""
    return (
        f"  {option.burn_time:%Y-%m-%d %H:%M:%S} {lead:>11} {mm_s(size_m_s):>9}{parts}"
        f"  {worst}{mark}"
    )


def _pass_rows(plan: Plan) -> list[str]:
    margin = f"{plan.before[0].decision_sigma:g}σ margin m"
    rows = [f"  {'pass':22} {'level':8} {'miss m':>8} {margin:>12} {'Pc':>8}"]
    cdms_of_pair = Counter(before.pair for before in plan.before)
    for i, before in enumerate(plan.before):
        other = before.objects[before.objects[0].designator == plan.object]
        heading = f"  {other} at {before.tca:%Y-%m-%d %H:%M:%S}"
        if cdms_of_pair[before.pair] > 1:  # Several may be about one pass, so say whose each is.
            names = [body.ephemeris_name for body in before.objects]
            heading += f", from {before.originator}" if before.originator else ""
            heading += "".join(f", ephemeris {name}" for name in names if is_ephemeris(name))
        rows.append(printable(heading))
        rows.append(_numbers("with no burn", before))
        if plan.best:
            rows.append(_numbers("after the best burn", plan.best.after[i]))
    return rows


def _numbers(label: str, assessment: Assessment) -> str:
    margin_m, _, pc = leading(assessment)
    return (
        f"    {label:20} {assessment.level:8} {metres(assessment.miss_distance_m):>8}"
        f" {metres(margin_m):>12} {pc_cell(pc):>8}"
    )
