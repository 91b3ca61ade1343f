"""Writes a period's report as CSV, in which no cell can run as a spreadsheet's formula."""

import csv
import io
import re
from collections.abc import Callable
from datetime import datetime

from safemargin.assessment.model import iso_time
from safemargin.text import printable
from safemargin.tracking.conjunction import CaseFile
from safemargin.tracking.handling.actions import Action
from safemargin.tracking.report.period import Period

ENCODING = "utf-8-sig"  # Without a byte order mark, Excel garbles letters that are not ASCII.

# A spreadsheet that is set to split at semicolons starts a new cell after each, even within quotes.
# Some take the full-width forms of the four signs for the start of a formula too.
_BEFORE_A_FORMULA = re.compile(r'(^|;)(?=[ "]*[-+=@\uff0d\uff0b\uff1d\uff20])')

_CASE_COLUMNS: dict[str, Callable[[CaseFile], object]] = {
    "id": lambda case: case.id,
    "object1_designator": lambda case: case.objects[0].designator,
    "object1_name": lambda case: case.objects[0].name,
    "object2_designator": lambda case: case.objects[1].designator,
    "object2_name": lambda case: case.objects[1].name,
    "tca": lambda case: case.tca,
    "decide_by": lambda case: case.decide_by,
    "first_seen": lambda case: case.first_seen,
    "peak_priority": lambda case: case.peak_priority,
    "peak_level": lambda case: case.peak_level,
    "peak_pc": lambda case: case.peak_pc,
    "priority": lambda case: case.priority,
    "level": lambda case: case.level,
    "pc": lambda case: case.largest_pc,
    "miss_distance_m": lambda case: None if case.error else round(case.miss_distance_m, 1),
    "handling": lambda case: case.handling.state,
}
_ACTION_COLUMNS: dict[str, Callable[[Action], object]] = {
    "action": lambda action: action.action,
    "action_at": lambda action: action.at,
    "action_by": lambda action: action.by,
    "text": lambda action: action.text,
    "burn_object": lambda action: action.object,
    "burn_time": lambda action: action.burn_time,
    "priority_at_action": lambda action: action.priority,
    "level_at_action": lambda action: action.level,
    "pc_at_action": lambda action: action.pc,
}


def report_csv(period: Period) -> str:
    """Return a row for each action, and one for each conjunction that has had no action."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*_CASE_COLUMNS, *_ACTION_COLUMNS])
    for case in period.cases:
        about_case = [_cell(value_of(case)) for value_of in _CASE_COLUMNS.values()]
        for action in case.actions:
            writer.writerow(about_case + [_cell(of(action)) for of in _ACTION_COLUMNS.values()])
        if not case.actions:
            writer.writerow(about_case + [""] * len(_ACTION_COLUMNS))
    return text.getvalue()


def _cell(value: object) -> object:
    """Return a value as it is written. Text gets one line, and an apostrophe before a formula."""
    if isinstance(value, datetime):
        return iso_time(value)
    if isinstance(value, str):
        return _BEFORE_A_FORMULA.sub(r"\1'", printable(" ".join(value.split())))
    return value
