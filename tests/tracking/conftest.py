import pytest

from tests.support.browser import running_chromium
from tests.support.postgres import programs_folder, running_postgres
from tests.support.receiver import receiving


@pytest.fixture
async def receiver():
    async with receiving() as listener:
        yield listener


@pytest.fixture
async def browser():
    async with running_chromium() as chromium:
        yield chromium


@pytest.fixture(scope="session")
def postgres():
    if not programs_folder():
        pytest.skip("PostgreSQL is not installed; `sh deploy/need.sh postgresql` gets it")
    with running_postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def database(request, tmp_path):
    """The URL of an empty database of each kind."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/tracker.sqlite"
    return request.getfixturevalue("postgres").new_database()
