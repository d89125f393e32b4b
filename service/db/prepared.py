"""Statements of hot paths, which are compiled once and run on the driver's cursor.

`Connection.execute` takes several times as long as SQLite does, to build an execution context and
a result. Type conversions, transactions, cursor events and error handling are the same here.
"""

from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from sqlalchemy import ClauseElement, Connection, Dialect
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.expression import ValuesBase

if TYPE_CHECKING:
    from service.db.database import Base

type Values = Mapping[str, Any]
type _Processor = Callable[[Any], Any]


class Prepared:
    """A statement with no expanding parameter, and no column default that Python computes.

    An INSERT or UPDATE sets the columns that `values` names. Rows are named tuples. A session's
    pending changes are not flushed first.
    """

    def __init__(self, statement: ClauseElement) -> None:
        self._statement = statement
        self._compiled: dict[tuple[str, ...], _CompiledStatement] = {}
        self._sets_columns = isinstance(statement, ValuesBase)
        _instances.add(self)

    def execute(self, connection: Connection, values: Values) -> int:
        """Return the number of rows changed."""
        return self._run_on_cursor(connection, values)[1]

    def execute_many(self, connection: Connection, rows: Sequence[Values]) -> None:
        """Run it for each of `rows`, which have the same names."""
        if rows:
            self._run_on_cursor(connection, *rows)

    def fetch_all(self, connection: Connection, values: Values) -> list[Any]:
        return self._run_on_cursor(connection, values)[0]

    def fetch_columns(self, connection: Connection, values: Values) -> list[tuple[Any, ...]]:
        """Return each column's values as the driver gives them, or [] if there are no rows."""
        return list(zip(*self._run_on_cursor(connection, values, converts=False)[0], strict=True))

    def fetch_first(self, connection: Connection, values: Values) -> Any:
        """Return the first row, or None. The statement should select at most a few."""
        rows = self._run_on_cursor(connection, values)[0]
        return rows[0] if rows else None

    def fetch_scalar(self, connection: Connection, values: Values) -> Any:
        rows = self._run_on_cursor(connection, values)[0]
        return rows[0][0] if rows else None

    def fetch_detached[Row: Base](
        self, table: type[Row], connection: Connection, values: Values
    ) -> Row | None:
        """Return the first row as an untracked `table`."""
        row = self.fetch_first(connection, values)
        return None if row is None else build_detached(table, row._fields, row)

    def _compile(self, dialect: Dialect, values: Values) -> _CompiledStatement:
        names = [*values] if self._sets_columns else []
        if (compiled := self._compiled.get(key := (dialect.name, *names))) is None:
            compiled = self._compiled[key] = _CompiledStatement(self._statement, dialect, names)
        return compiled

    def _run_on_cursor(
        self, connection: Connection, *values: Values, converts: bool = True
    ) -> tuple[list[Any], int]:
        compiled, is_many = self._compile(connection.dialect, values[0]), len(values) > 1
        sql, bound = compiled.sql, [*map(compiled.bind_values, values)]
        parameters = bound if is_many else bound[0]
        if not connection.in_transaction():
            connection.begin()
        cursor, events = None, connection.dispatch
        try:
            cursor = connection.connection.cursor()
            for listener in events.before_cursor_execute:
                listener(connection, cursor, sql, parameters, None, is_many)
            (cursor.executemany if is_many else cursor.execute)(sql, parameters)
            rows = cursor.fetchall() if compiled.result_types and not is_many else []
            for listener in events.after_cursor_execute:
                listener(connection, cursor, sql, parameters, None, is_many)
        except BaseException as error:  # It wraps the error, and discards a broken connection.
            connection._handle_dbapi_exception(error, sql, parameters, cursor, None)
        if rows and converts:
            rows = compiled.convert_rows(rows, cursor)
        return list(rows), cursor.rowcount


def build_detached[Row: Base](table: type[Row], names: Sequence[str], row: Sequence[Any]) -> Row:
    """Return `row` as an untracked `table`, which names attributes as columns."""
    instance = table()
    vars(instance).update(zip(names, row, strict=True))
    return instance


_instances: WeakSet[Prepared] = WeakSet()


def compile_statements(dialect: Dialect) -> None:
    """Compile ahead of use every statement whose SQL does not depend on its values."""
    for statement in list(_instances):
        if not statement._sets_columns:
            statement._compile(dialect, {})


class _CompiledStatement:
    def __init__(self, statement: ClauseElement, dialect: Dialect, names: list[str]) -> None:
        compiled = statement.compile(dialect=dialect, column_keys=names)
        assert isinstance(compiled, SQLCompiler)
        assert not [*compiled.post_compile_params, *compiled.prefetch], compiled.string
        self.sql, self._dialect = compiled.string, dialect
        binds = {name: bind for bind, name in compiled.bind_names.items()}
        self._constants = {name: bind.value for name, bind in binds.items() if not bind.required}
        self._names = compiled.positiontup or list(binds)
        self._bind_processors = _index_processors(
            [binds[name].type.dialect_impl(dialect).bind_processor(dialect) for name in self._names]
        )
        self.result_types = [column.type for column in compiled._result_columns]
        self._reader: tuple[Any, list[tuple[int, _Processor]]] | None = None

    def bind_values(self, values: Values) -> Any:
        merged = {**self._constants, **values}
        parameters = [merged[name] for name in self._names]
        for index, process in self._bind_processors:
            parameters[index] = process(parameters[index])
        if self._dialect.positional:
            return tuple(parameters)
        return dict(zip(self._names, parameters, strict=True))

    def convert_rows(self, rows: Sequence[Any], cursor: Any) -> list[Any]:
        if self._reader is None:  # A processor may depend on the driver's type code.
            dialect, description = self._dialect, cursor.description
            names = [column[0] for column in description]
            processors = [
                column_type.dialect_impl(dialect).result_processor(dialect, column[1])
                for column_type, column in zip(self.result_types, description, strict=True)
            ]
            row_type = namedtuple("Row", names, rename=True)  # type: ignore[misc]
            self._reader = row_type._make, _index_processors(processors)
        make_row, indexed_processors = self._reader
        if indexed_processors:
            rows = list(map(list, rows))
            for index, process in indexed_processors:
                for row in rows:
                    row[index] = process(row[index])
        return list(map(make_row, rows))


def _index_processors(processors: Sequence[_Processor | None]) -> list[tuple[int, _Processor]]:
    return [(index, process) for index, process in enumerate(processors) if process]
