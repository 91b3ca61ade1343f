"""Reads and writes the table `fault_records`, which holds a few JSON documents by name."""

from sqlalchemy import Connection, select, update

from safemargin.tracking.database.engines import put_row
from safemargin.tracking.database.tables import fault_records


def read_record(connection: Connection, name: str) -> str | None:
    body: str | None = connection.scalar(
        select(fault_records.c.body).where(fault_records.c.name == name)
    )
    return body


def write_record(connection: Connection, name: str, body: str) -> None:
    put_row(connection, fault_records, name=name, body=body)


def clear_record(connection: Connection, name: str, body: str) -> None:
    """Empty a record, unless another tracker has changed it from this body."""
    is_unchanged = fault_records.c.name == name, fault_records.c.body == body
    connection.execute(update(fault_records).where(*is_unchanged).values(body=""))
