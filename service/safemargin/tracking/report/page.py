"""Writes a period's report as one HTML page, which has no script and loads nothing."""

from datetime import datetime
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from safemargin.text import metres, printable, probability
from safemargin.tracking.conjunction import CaseFile
from safemargin.tracking.report.period import Period

CONTENT_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def report_html(period: Period) -> str:
    """Return the page. The template escapes every value, so that names and notes stay text."""
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "utc": _utc,
        "pc": lambda pc: "not known" if pc is None else probability(pc),
        "metres": metres,
        "pair": lambda case: printable(" × ".join(map(str, case.objects))),
        "satellite": _satellite,
        "lines": lambda text: "\n".join(map(printable, text.expandtabs().splitlines())),
    }
    return environment.get_template("page.html").render(
        period=period, version=version("safemargin"), policy=CONTENT_SECURITY_POLICY
    )


def _utc(time: datetime, *, seconds: bool = False) -> str:
    return f"{time:%Y-%m-%d %H:%M:%S}" if seconds else f"{time:%Y-%m-%d %H:%M}"


def _satellite(case: CaseFile, designator: str) -> str:
    """Name the one of a conjunction's objects that has this designator."""
    return printable(next((str(o) for o in case.objects if o.designator == designator), designator))
