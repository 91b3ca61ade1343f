"""Creates the tables of release 0.3. Their meanings are in `tables.py`."""

import secrets

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Double, Index, Integer, Text, text

revision = "0001"
down_revision = None

_SERIAL = BigInteger().with_variant(Integer, "sqlite")


def _sparse_index(name: str, column: str) -> Index:
    """Return an index of the rows in which a column is set, so that the others cost no writes."""
    is_set = text(f"{column} IS NOT NULL")
    return Index(name, column, sqlite_where=is_set, postgresql_where=is_set)


def upgrade() -> None:
    op.create_table(
        "conjunctions",
        Column("id", Text, primary_key=True),
        Column("pair_key", BigInteger, nullable=False),
        Column("low_designator", Text, nullable=False),
        Column("high_designator", Text, nullable=False),
        Column("first_name", Text, nullable=False),
        Column("second_name", Text, nullable=False),
        Column("priority", Integer, nullable=False),
        Column("urgency", Integer, nullable=False),
        Column("handling", Text, nullable=False),
        Column("interest", Integer, nullable=False),
        Column("tca_s", Double, nullable=False),
        Column("first_tca_s", Double, nullable=False),
        Column("last_tca_s", Double, nullable=False),
        Column("kept_from_s", Double, nullable=False),
        Column("review_s", Double),
        Column("post_due_s", Double),
        Column("burn_s", Double),
        Column("revision", BigInteger, nullable=False),
        Column("settled_count", Integer, nullable=False),
        Column("settled_until_s", Double),
        Column("status", Text, nullable=False),
        Column("bookkeeping", Text, nullable=False),
        Column("active_updates", Text, nullable=False),
        Index("conjunctions_by_pair", "pair_key"),
        Index("conjunctions_by_low_designator", "low_designator"),
        Index("conjunctions_by_high_designator", "high_designator"),
        Index("conjunctions_by_first_name", "first_name", "second_name"),
        Index("conjunctions_by_second_name", "second_name", "first_name"),
        Index(
            "conjunctions_in_order",
            "priority",
            "urgency",
            "tca_s",
            "id",
            "first_name",
            "second_name",
        ),
        Index("conjunctions_by_age", "interest", "kept_from_s"),
        _sparse_index("conjunctions_by_review", "review_s"),
        _sparse_index("conjunctions_by_post_due", "post_due_s"),
        _sparse_index("conjunctions_by_burn", "burn_s"),
    )
    op.create_table(
        "settled_updates",
        Column("serial", _SERIAL, primary_key=True),
        Column("conjunction_id", Text, nullable=False),
        Column("created_s", Double, nullable=False),
        Column("arrival_number", Integer, nullable=False),
        Column("body", Text, nullable=False),
        Index("settled_updates_in_order", "conjunction_id", "created_s", "arrival_number"),
    )
    op.create_table(
        "tallies",
        Column("kind", Text, primary_key=True),
        Column("value", Text, primary_key=True),
        Column("conjunctions", BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "posts",
        Column("serial", _SERIAL, primary_key=True),
        Column("receiver", Text, nullable=False),
        Column("post_id", Text, nullable=False),
        Column("subject", Text, nullable=False),
        Column("urgency", Integer, nullable=False),
        Column("tca_s", Double),
        Column("is_reminder", Boolean, nullable=False, server_default="0"),
        Column("retry_delay_s", Double, nullable=False, server_default="0"),
        Column("retry_at_s", Double, nullable=False, server_default="0"),
        Column("body", Text, nullable=False),
        Index("posts_by_subject", "subject", "receiver"),
        Index("posts_by_tca", "tca_s"),
        Index("posts_by_id", "post_id"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "receivers",
        Column("name", Text, primary_key=True),
        Column("paused_until_s", Double, nullable=False),
    )
    op.create_table(
        "incidents",
        Column("receiver", Text, primary_key=True),
        Column("conjunction_id", Text, primary_key=True),
        Column("incident_key", Text, nullable=False),
        Column("priority", Integer, nullable=False),
        Column("status", Text, nullable=False),
    )
    op.create_table(
        "fault_records",
        Column("name", Text, primary_key=True),
        Column("body", Text, nullable=False),
    )
    op.create_table(
        "unpublished",
        Column("serial", _SERIAL, primary_key=True),
        Column("conjunction_id", Text, nullable=False),
        Column("is_removal", Boolean, nullable=False),
        sqlite_autoincrement=True,
    )
    state = op.create_table(
        "tracker_state",
        Column("database_id", Text, primary_key=True),
        Column("owner", Text),
        Column("topic_id", Text),
        Column("topic_offsets", Text),
        Column("review_timing", Text),
        Column("newest_assessed_s", Double, nullable=False, server_default="0"),
        Column("silence_posted_s", Double, nullable=False, server_default="0"),
    )
    op.bulk_insert(state, [{"database_id": secrets.token_hex(8)}])
