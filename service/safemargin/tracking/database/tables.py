"""Defines the tracker's tables. Each change here needs a step in `migrations/versions/`.

Times are Unix times in seconds. A column of JSON holds one of the models in `conjunction.py`.
"""

from enum import IntEnum

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
    text,
)


class Interest(IntEnum):
    """Says how much a conjunction matters to a report, and so how long it is kept."""

    ROUTINE = 0
    WAS_CONCERN = 1
    HANDLED = 2  # It has an action, or its priority has been `act`.


metadata = MetaData()
_SERIAL = BigInteger().with_variant(Integer, "sqlite")  # SQLite numbers only an INTEGER key.


def _sparse_index(name: str, column: str) -> Index:
    """Return an index of the rows in which a column is set, so that the others cost no writes."""
    is_set = text(f"{column} IS NOT NULL")
    return Index(name, column, sqlite_where=is_set, postgresql_where=is_set)


# The columns before `status` repeat parts of the JSON, so that the database can search and sort.
conjunctions = Table(
    "conjunctions",
    metadata,
    Column("id", Text, primary_key=True),
    Column("pair_key", BigInteger, nullable=False),  # This hash of the pair also names its lock.
    Column("low_designator", Text, nullable=False),
    Column("high_designator", Text, nullable=False),
    Column("first_name", Text, nullable=False),
    Column("second_name", Text, nullable=False),
    Column("priority", Integer, nullable=False),  # It runs from 0 for none to 3 for `act`.
    Column("urgency", Integer, nullable=False),
    Column("handling", Text, nullable=False),
    Column("interest", Integer, nullable=False),  # It is one of `Interest`.
    Column("tca_s", Double, nullable=False),
    Column("first_tca_s", Double, nullable=False),
    Column("last_tca_s", Double, nullable=False),
    Column("kept_from_s", Double, nullable=False),  # The retention period starts at this time.
    Column("review_s", Double),  # The clock alone may change the status at this time.
    Column("post_due_s", Double),  # A tracker with receivers may owe a post from this time.
    Column("burn_s", Double),  # It is the time of the last burn that was marked as done here.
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
    # With the names in it, a search for a common word need read no row that it does not show.
    Index(
        "conjunctions_in_order", "priority", "urgency", "tca_s", "id", "first_name", "second_name"
    ),
    Index("conjunctions_by_age", "interest", "kept_from_s"),
    _sparse_index("conjunctions_by_review", "review_s"),
    _sparse_index("conjunctions_by_post_due", "post_due_s"),
    _sparse_index("conjunctions_by_burn", "burn_s"),
)

# These are the updates that can no longer change a level; see `evidence/settling.py`.
settled_updates = Table(
    "settled_updates",
    metadata,
    Column("serial", _SERIAL, primary_key=True),
    Column("conjunction_id", Text, nullable=False),
    Column("created_s", Double, nullable=False),
    Column("arrival_number", Integer, nullable=False),
    Column("body", Text, nullable=False),
    Index("settled_updates_in_order", "conjunction_id", "created_s", "arrival_number"),
)

# This counts the conjunctions in each state and with each name, since counting rows is slow.
tallies = Table(
    "tallies",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("value", Text, primary_key=True),
    Column("conjunctions", BigInteger, nullable=False),
    sqlite_with_rowid=False,
)

# This holds each receiver's queue. The posts about one subject go out in the order of `serial`.
posts = Table(
    "posts",
    metadata,
    Column("serial", _SERIAL, primary_key=True),
    Column("receiver", Text, nullable=False),
    Column("post_id", Text, nullable=False),
    Column("subject", Text, nullable=False),  # It is a conjunction's id, or the kind of a notice.
    Column("urgency", Integer, nullable=False),
    Column("tca_s", Double),  # It is null for a notice, which is about the tracker itself.
    Column("is_reminder", Boolean, nullable=False, server_default="0"),
    Column("retry_delay_s", Double, nullable=False, server_default="0"),
    Column("retry_at_s", Double, nullable=False, server_default="0"),
    Column("body", Text, nullable=False),
    Index("posts_by_subject", "subject", "receiver"),
    Index("posts_by_tca", "tca_s"),
    Index("posts_by_id", "post_id"),
    sqlite_autoincrement=True,
)

receivers = Table(
    "receivers",
    metadata,
    Column("name", Text, primary_key=True),
    Column("paused_until_s", Double, nullable=False),
)

# Each pager has been told that these conjunctions are open, and is owed their ends.
incidents = Table(
    "incidents",
    metadata,
    Column("receiver", Text, primary_key=True),
    Column("conjunction_id", Text, primary_key=True),
    Column("incident_key", Text, nullable=False),
    Column("priority", Integer, nullable=False),  # It is 0 until the pager has taken the start.
    Column("status", Text, nullable=False),  # This is the status that the pager last got.
)

# This holds the JSON documents of `tracking/faults/`, each of which has a version.
fault_records = Table(
    "fault_records",
    metadata,
    Column("name", Text, primary_key=True),
    Column("body", Text, nullable=False),
)

# These conjunctions have changed since they were last written to the conjunctions topic.
unpublished = Table(
    "unpublished",
    metadata,
    Column("serial", _SERIAL, primary_key=True),
    Column("conjunction_id", Text, nullable=False),
    Column("is_removal", Boolean, nullable=False),
    sqlite_autoincrement=True,
)

# This table has exactly one row. A transaction changes it last, since every tracker writes to it.
tracker_state = Table(
    "tracker_state",
    metadata,
    Column("database_id", Text, primary_key=True),
    Column("owner", Text),  # It names the Kafka cluster and the prefix.
    Column("topic_id", Text),
    Column("topic_offsets", Text),  # The database has all that the topic holds before these.
    Column("review_timing", Text),
    Column("newest_assessed_s", Double, nullable=False, server_default="0"),
    Column("silence_posted_s", Double, nullable=False, server_default="0"),
)
