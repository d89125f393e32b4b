"""`zoneflow keys`: manage keys in the database itself, with or without a running service."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Annotated

import typer
from sqlalchemy.orm import Session

from service.auth import repository
from service.auth.audit_log import AuditOrigin
from service.buildings.repository import find_building_or_none
from service.cli.environment import (
    get_database_name,
    open_database,
    open_existing_database,
)
from service.cli.settings import read_settings
from service.cli.terminal import print_stderr, print_stdout, show_table
from service.core.clock import get_system_time
from service.core.roles import KeyRequest, Role

app = typer.Typer(
    help="Create, list and revoke keys in the database at ZONEFLOW_DATABASE_URL.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
)


@app.command()
def create(
    role: Annotated[Role, typer.Option(help="What the key may do.", case_sensitive=False)],
    name: Annotated[str, typer.Option(help="Who or what holds the key.")] = "",
    building: Annotated[
        list[str] | None, typer.Option(help="Limit the key to this building; repeat for more.")
    ] = None,
) -> None:
    """Make a key and print it. It cannot be shown again."""
    request = KeyRequest(role=role, name=name, buildings=building or None)
    settings = read_settings()
    with open_database(settings) as database, database.write() as session:
        key = repository.create_key(session, request, get_system_time(), AuditOrigin.COMMAND_LINE)
        unknown_ids = [
            name for name in building or () if not find_building_or_none(session, name, lock=False)
        ]
    for name in unknown_ids:
        print_stderr(
            f"Warning: there is no building {name!r} yet. Check the id, and where the database is."
        )
    print_stderr(
        f"Made {role} key {key.id} in {get_database_name(settings)}. It is shown only this once:"
    )
    print_stdout(key.key)


@app.command("list")
def list_keys() -> None:
    """List keys, without their secrets."""
    with _open_session() as session:
        keys = repository.list_keys(session)
    headers = ["Id", "Role", "Name", "Buildings", "Created (UTC)", "Revoked (UTC)"]
    rows = [
        [
            key.id,
            key.role,
            key.name,
            ", ".join(key.buildings or ["(all)"]),
            _format_time(key.created_at),
            _format_time(key.revoked_at),
        ]
        for key in keys
    ]
    show_table(headers, rows, text_columns=len(headers))


@app.command()
def revoke(key_id: Annotated[str, typer.Argument(help="An id from `zoneflow keys list`.")]) -> None:
    """Revoke a key. A running service refuses it from the next request on."""
    with _open_session() as session:
        repository.revoke_key(session, key_id, get_system_time(), AuditOrigin.COMMAND_LINE)
    print_stdout(f"Revoked key {key_id}.")


@contextmanager
def _open_session() -> Iterator[Session]:
    with open_existing_database(read_settings()) as database, database.write() as session:
        yield session


def _format_time(time: datetime | None) -> str:
    return f"{time:%Y-%m-%d %H:%M}" if time else ""
