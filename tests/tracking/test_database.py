"""Opening the database: its place, its version, its owner, and what its errors may say."""

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import text

from safemargin.errors import SetupError
from safemargin.local.children import free_port
from safemargin.tracking.database.database import Database, DatabaseFault
from safemargin.tracking.database.location import default_url
from safemargin.tracking.database.tables import metadata
from tests.support.postgres import PASSWORD


def opened(url, cluster_id="one", prefix="safemargin"):
    database = Database(url)
    database.open(cluster_id, prefix)
    return database


def test_the_migrations_make_exactly_the_tables_that_the_code_uses(database):
    with opened(database).reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_a_later_version_and_another_cluster_or_prefix_are_refused(database):
    first = opened(database)
    assert opened(database).identity == first.identity
    for owner in (("two", "safemargin"), ("one", "other")):
        with pytest.raises(SetupError, match="belongs to the prefix safemargin on the cluster one"):
            opened(database, *owner)
    with first.writing() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(SetupError, match="version 9999, from a later safemargin"):
        opened(database)


def test_each_cluster_and_prefix_has_a_default_file_of_its_own(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    default_url.cache_clear()
    owners = ("one", "a"), ("two", "a"), ("one", "b"), ("one", "a")
    assert len({opened(None, *owner).identity for owner in owners}) == 3
    assert len(list((tmp_path / "safemargin").glob("*.sqlite"))) == 3

    (tmp_path / "file").touch()  # Not even root can make a folder in it.
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "file"))
    assert opened(None, "three").identity
    assert "the database is temporary" in caplog.text


@pytest.mark.parametrize(
    "url",
    [
        "hunter2",
        "mysql://me:hunter2@127.0.0.1/x",
        "postgresql://me:hunter2",
        "postgresql://me:x@hunter2@127.0.0.1/x",
        "sqlite://hunter2.sqlite",
        "sqlite://",
    ],
)
def test_a_wrong_url_is_refused_without_repeating_it(url):
    with pytest.raises(SetupError) as raised:
        Database(url)
    assert "hunter2" not in str(raised.value)


def test_a_file_that_is_no_database_is_refused_and_left_alone(tmp_path):
    (tmp_path / "notes").write_text("These are notes. " * 20)
    with pytest.raises(SetupError, match="not a database"):
        opened(f"sqlite:///{tmp_path}/notes")
    assert (tmp_path / "notes").read_text() == "These are notes. " * 20


def test_a_wrong_login_stops_the_tracker_but_a_server_that_is_down_is_awaited(postgres):
    for url, error, words in (
        (postgres.url("postgres").replace(PASSWORD, "hunter2"), SetupError, "authentication"),
        (postgres.url("absent"), SetupError, "does not exist"),
        (f"postgresql://me:hunter2@127.0.0.1:{free_port()}/x", DatabaseFault, "refused"),
    ):
        with pytest.raises(error, match=words) as raised:
            opened(url)
        assert "hunter2" not in str(raised.value)
