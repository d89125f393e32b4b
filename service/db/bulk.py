"""Inserts many rows without SQLAlchemy's work per row, which takes longer than the database's."""

from collections.abc import Iterable, Mapping
from itertools import repeat
from typing import Any

import numpy as np
from sqlalchemy.orm import Session

from service.db.database import Base, UtcDateTime


def insert_columns(
    session: Session, table: type[Base], columns: Mapping[str, Any], **constants: int
) -> None:
    """Insert a row for each index of `columns`. Those of times are arrays of Unix seconds."""
    connection = session.connection()
    is_sqlite = connection.dialect.name == "sqlite"

    def convert_column(name: str) -> Iterable[Any]:
        if not isinstance(table.__table__.columns[name].type, UtcDateTime):
            return list(columns[name])
        times = np.rint(1e6 * columns[name]).astype("datetime64[us]")
        if is_sqlite:  # as SQLAlchemy writes them
            return [text.replace("T", " ") for text in np.datetime_as_string(times).tolist()]
        return list(times.tolist())

    names = [*map(connection.dialect.identifier_preparer.quote, [*columns, *constants])]
    markers = ", ".join(["?" if is_sqlite else "%s"] * len(names))
    statement = f"INSERT INTO {table.__tablename__} ({', '.join(names)}) VALUES ({markers})"
    values = [*map(convert_column, columns), *map(repeat, constants.values())]
    if rows := list(zip(*values, strict=False)):
        connection.exec_driver_sql(statement, rows)
