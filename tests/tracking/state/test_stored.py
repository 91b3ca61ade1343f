import json
import shutil
from pathlib import Path
from types import SimpleNamespace

from alembic import command
from alembic.config import Config
from sqlalchemy import MetaData, create_engine, select, text

from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.database.database import _MIGRATIONS
from safemargin.tracking.database.engines import engine_for
from safemargin.tracking.database.location import parse_url
from safemargin.tracking.database.tables import incidents
from safemargin.tracking.evidence.precedence import decide
from safemargin.tracking.faults.orphans import read_orphans
from safemargin.tracking.state import queries
from safemargin.users import Users, add_user
from tests.support.updates import Offline, update
from tests.test_stored_formats import holds
from tests.tracking.state.test_store import catch_up

STORED = Path(__file__).parents[2] / "stored"


def test_a_record_with_a_what_if_a_rejection_and_a_private_result_opens_whole():
    stored = (STORED / "conjunction-v1-with-told.json").read_text()
    conjunction = Conjunction.model_validate_json(stored)
    assert holds(json.loads(conjunction.model_dump_json()), json.loads(stored))
    assert decide(conjunction.history).deciding.result.id == conjunction.deciding_update


def test_a_record_with_actions_and_a_burn_opens_whole_and_stays_closed():
    stored, tracker = (STORED / "conjunction-v1-with-actions.json").read_bytes(), Offline(31)
    old = json.loads(stored)
    catch_up(tracker, SimpleNamespace(key=old["id"].encode(), value=stored, timestamp=0))
    assert holds(json.loads(tracker.wait(hours=2).only.model_dump_json()), old)
    assert tracker.send(update("concern", 32)).only.handling.state == "closed"


def restore_version_1(url):
    """Fill an empty database of either kind with the tables and the rows of the stored dump."""
    with create_engine("sqlite://").connect() as old, engine_for(parse_url(url)).writing() as new:
        old.connection.executescript((STORED / "database-v1.sql").read_text())
        config = Config(attributes={"connection": new})
        config.set_main_option("script_location", str(_MIGRATIONS))
        command.upgrade(config, "0001")
        (metadata := MetaData()).reflect(new)
        for table in metadata.sorted_tables:
            new.execute(table.delete())
            columns = [column for column in table.c if column.name != "serial"]
            for row in old.execute(select(*columns)).mappings():
                new.execute(table.insert(), dict(row))
        return old.execute(text("SELECT id, status, bookkeeping FROM conjunctions")).all()


def test_a_database_of_version_1_opens_whole_and_still_owes_its_posts(database):
    stored, tracker = restore_version_1(database), Offline(31, database)
    burned, urgent = (tracker.ask(queries.get, row.id) for row in stored)
    for opened, row in zip((burned, urgent), stored, strict=True):
        old = json.loads(row.status) | json.loads(row.bookkeeping)
        assert holds(opened.model_dump(mode="json"), old)
    assert [entry.assessment.level for entry in burned.history] == ["clear", "concern"]
    assert [change.status.level for change in burned.unsent] == ["concern", "unknown"]
    assert [status["id"] for status in tracker.listed((), "two")] == [urgent.id, burned.id]
    assert tracker.ask(queries.counts, tracker.now).unacknowledged_acts == 1
    assert tracker.ask(read_orphans).count == 1
    assert list(urgent.unsent_to) == ["json"]
    open_key = tracker.ask(lambda connection: connection.scalar(select(incidents.c.incident_key)))
    assert open_key == f"safemargin-{burned.id}-act"
    tracker.send(update("concern", 30.5))
    assert tracker.ask(queries.get, burned.id).handling.state == "open"


def test_a_users_file_of_version_1_opens_and_takes_another_user(tmp_path):
    file = Path(shutil.copy(STORED / "users-v1.toml", tmp_path))
    tokens = f"sm_{'0' * 64}", f"sm_{'1' * 64}", add_user(file, "backup")
    assert list(map(Users(file).name_of, tokens)) == ["duty", "night shift é", "backup"]
