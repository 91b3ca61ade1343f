"""The Earth-orientation table is renewed from a server of our own, or its end is announced."""

import asyncio
import threading
import time
from datetime import UTC, date, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from prometheus_client import CollectorRegistry

from safemargin.ephemeris import earth_updates
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.earth_updates import EarthOrientationUpdater
from safemargin.ephemeris.frames import transform
from safemargin.ephemeris.times import tai_ns_of

TODAY = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)


def finals(good_days, ut1_s=0.01):
    """Write a table whose stated error passes the tolerance after this many days from today."""
    today_mjd = (TODAY.date() - date(1858, 11, 17)).days
    return "".join(
        f"{'':7}{today_mjd + day:8.2f} P {0.1:9.6f}{0.001:9.6f} {0.3:9.6f}{0.001:9.6f}  P"
        f"{ut1_s:10.7f}{0.001 if day <= good_days else 0.01:10.7f}\n"
        for day in range(-20, good_days + 30)
    ).encode()


@pytest.fixture
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            time.sleep(self.server.delay_s)
            self.send_response(self.server.status)
            self.end_headers()
            self.wfile.write(self.server.body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.status, running.body, running.delay_s = 200, finals(30), 0
        running.url = f"http://127.0.0.1:{running.server_port}/finals2000A.all?key=secret"
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        yield running
        running.shutdown()


@pytest.fixture
def path(tmp_path):
    (tmp_path / "finals").write_bytes(finals(5))
    return tmp_path / "finals"


def update(earth, url=None):
    """Update once. Return whether that succeeded, and the days left by the metric."""
    is_done = asyncio.run(EarthOrientationUpdater(earth, url, r := CollectorRegistry()).update())
    expiry = r.get_sample_value("safemargin_earth_orientation_expiry_timestamp_seconds")
    return is_done, (expiry - TODAY.timestamp()) / 86400


def is_sure(earth, days):
    return transform("EME2000", "ITRF", tai_ns_of(TODAY + timedelta(days=days)), earth)[1]


def test_the_end_of_the_table_is_announced_before_it_matters_and_explained_when_it_does(
    path, caplog
):
    path.write_bytes(finals(12))
    earth = EarthOrientation(path)
    assert (update(earth), is_sure(earth, 12), caplog.text) == ((True, 12), True, "")
    path.with_name("new").write_bytes(finals(9))
    path.with_name("new").replace(path)
    assert update(earth) == (True, 9)
    assert f"good only until {TODAY.date() + timedelta(days=9)}" in caplog.text
    assert (is_sure(earth, 10), is_sure(earth, 11)) == (False, False)
    assert caplog.text.count("does not cover a TCA") == 1


def test_a_download_replaces_the_table_and_its_file(server, path):
    earth = EarthOrientation(path)
    assert not is_sure(earth, 20)
    assert update(earth, server.url) == (True, 30)
    assert is_sure(earth, 20)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], server.body)


def test_the_installed_table_is_replaced_only_in_memory(server, path, monkeypatch):
    monkeypatch.setattr("astropy_iers_data.IERS_A_FILE", str(path))
    assert update(EarthOrientation(), server.url) == (True, 30)
    assert path.read_bytes() == finals(5)


@pytest.mark.parametrize(
    ("answer", "why"),
    [
        ({"status": 503}, "the server answered 503"),
        ({"status": 302}, "the server answered 302"),
        ({"body": b"<html>Please log in to the proxy</html>"}, "line 1 is not the next day"),
        ({"body": b""}, "it has no rows"),
        ({"body": finals(30)[: 79 * 22]}, "older than the table in use, or cut short"),
        ({"body": finals(30)[: 79 * 10] + finals(30)[79 * 25 :]}, "it has a gap"),
        ({"body": finals(30, ut1_s=0.3)}, "it contradicts the table in use"),
        ({"body": finals(30) + b"\n" * (1 << 20)}, "larger than 1 MiB"),
        ({"delay_s": 1}, "TimeoutError"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_download_leaves_the_old_table(server, path, caplog, monkeypatch, answer, why):
    monkeypatch.setattr(earth_updates, "MOST_BYTES", 1 << 20)
    monkeypatch.setattr(earth_updates, "TIMEOUT_S", 0.2 if "delay_s" in answer else 60)
    vars(server).update(answer)
    assert update(EarthOrientation(path), server.url) == (False, 5)
    assert path.read_bytes() == finals(5)
    assert why in caplog.text
    assert "secret" not in caplog.text
