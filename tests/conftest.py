import asyncio
import fcntl
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from benchmarks.rig.cluster import Cluster
from safemargin.errors import SetupError
from safemargin.local import kafka_jars
from safemargin.local.broker import Broker
from safemargin.local.children import free_port
from tests.support.releases import Release

pytest.register_assert_rewrite("benchmarks.rig.reference")

SLOW_FIXTURES = {"java_and_kafka", "browser", "postgres", "releases_folder"}


def pytest_make_parametrize_id(val, argname):
    # Workers must collect the same ids, and packed bytes can hold the time at which they were made.
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that need a server, a browser or an old release, for `make quick` to skip."""
    for item in items:
        if SLOW_FIXTURES.intersection(getattr(item, "fixturenames", ())):
            item.add_marker("slow")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"A skip fails in CI. {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session", autouse=True)
def _no_settings_from_outside():
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("SAFEMARGIN_")]:
            patch.delenv(name)
        yield


@pytest.fixture(scope="session")
def java_and_kafka():
    try:
        kafka_jars.java()
        with open(__file__) as lock:  # two workers' Mavens would write the same files
            fcntl.flock(lock, fcntl.LOCK_EX)
            kafka_jars.jar_folder()
    except SetupError as error:
        pytest.skip(f"no Kafka broker: {error}")


@pytest.fixture(scope="session")
def broker(java_and_kafka, tmp_path_factory):
    if bootstrap := os.environ.get("TEST_BROKER"):  # one that is up saves each run a start
        yield SimpleNamespace(bootstrap=bootstrap)
        return
    kafka = Broker(tmp_path_factory.mktemp("kafka"), free_port())
    asyncio.run(kafka.start())
    yield kafka
    kafka.stop()


@pytest.fixture
async def cluster(broker, tmp_path):
    """Topics of this test's own on the shared broker, and the processes that it starts."""
    async with Cluster(broker.bootstrap, tmp_path) as own:
        yield own


@pytest.fixture(scope="session")
def releases_folder():
    """Where earlier releases are kept between runs, since each takes a while to compile."""
    return Path(sys.prefix) / "releases"


@pytest.fixture(scope="session")
def release_0_1(releases_folder):
    return Release("0.1", releases_folder)


@pytest.fixture(scope="session")
def release_0_2(releases_folder):
    return Release("0.2", releases_folder)
