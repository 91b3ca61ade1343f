"""The Retry-After header, in each form that a server may send."""

from datetime import UTC, datetime

import pytest

from safemargin.web.retry_after import retry_after_s


@pytest.mark.parametrize(
    ("header", "wait_s"),
    [
        ("120", 120),
        ("Fri, 15 Jan 2027 08:01:30 GMT", 90),
        ("Fri Jan 15 08:01:30 2027", 90),
        ("9" * 5000, 3600),
        ("Fri, 31 Dec 9999 23:59:59 -2359", 3600),
        ("Fri, 15 Jan 99999999999999999999 08:00:00 GMT", None),
        ("Fri, 15 Jan 2027 08:00:00 +99999999999999999999", None),
        ("Mon, 01 Jan 2001 00:00:00 GMT", None),
        *((header, None) for header in ("", "soon", "-5", "nan", "²")),
    ],
    ids=lambda value: str(value)[:40],
)
def test_any_header_gives_a_bounded_wait_or_none(header, wait_s):
    assert retry_after_s(header, datetime(2027, 1, 15, 8, tzinfo=UTC), 3600) == wait_s
