"""`zoneflow import`, `import-trends`, `import-zones` and `import-tariff`."""

import asyncio
import json
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

import typer
from pydantic import TypeAdapter

from building_models.documents.base import Id
from building_models.documents.measurement import READING_FIELDS
from service.cli.environment import get_sqlite_file, open_existing_database
from service.cli.inputs import read_document
from service.cli.settings import read_settings
from service.cli.terminal import print_stderr, print_stdout, show_progress, show_table
from service.core.clock import get_system_time
from service.core.errors import InvalidError, ServiceError, UnreadableError
from service.imports.formats.upload import Upload
from service.imports.preview import ImportResponse, SeriesImport, TrendImportResponse

MAX_COLUMNS_SHOWN = 40
MAX_ZONES_SHOWN = 8
PROFILE_HOURS = range(0, 24, 3)
READ_PROGRESS_FRACTION = 0.4  # of the progress bar; storing takes the rest


def build_option(description: str) -> Any:
    return typer.Option(help=description, show_default=False)


File = Annotated[
    Path, typer.Argument(help="CSV, xlsx, JSON, XML, Zinc, EPW, or a zip of such files.")
]
SheetName = Annotated[str | None, build_option("A workbook's sheet.")]
Encoding = Annotated[str | None, build_option("A code page, such as cp1250.")]
Decimal = Annotated[str | None, build_option("The decimal mark: point or comma.")]
IntervalMinutes = Annotated[
    float | None, build_option("Each row's length, if the times do not tell.")
]
Energy = Annotated[str | None, build_option("What kWh are: interval, or a running total.")]
Logged = Annotated[str | None, build_option("intervals, or changes for a change-of-value log.")]
Corrections = Annotated[
    list[str] | None,
    build_option("NAME=FIELD,UNIT,EQUIPMENT or NAME=none, for NAME's pattern."),
]
Serves = Annotated[list[str] | None, build_option("New zones' air handler: AHU-2=VAV-2-*.")]
NamesIn = Annotated[str | None, build_option("The header of a column of points' names.")]
ValuesIn = Annotated[str | None, build_option("The header of their values.")]


def import_file(
    command: typer.Context,
    building: Annotated[str, typer.Argument(help="A building's id at ZONEFLOW_DATABASE_URL.")],
    file: File,
    series: Annotated[str | None, build_option("A forecast or measurement field.")] = None,
    zone: Annotated[str | None, build_option("For a zone's field.")] = None,
    air_handler: Annotated[str | None, build_option("For an air handler's field.")] = None,
    column: Annotated[
        str | None, build_option("A header, a position or a dotted JSON path.")
    ] = None,
    unit: Annotated[str | None, build_option("Such as EUR/MWh, p/kWh, degF or cfm.")] = None,
    timezone: Annotated[str | None, build_option("A name, or an offset such as +10:00.")] = None,
    date_order: Annotated[str | None, build_option("dmy or mdy.")] = None,
    stamps: Annotated[str | None, build_option("What a time marks: start or end.")] = None,
    where: Annotated[list[str] | None, build_option("Keeps only some rows: Name:N.Y.C.")] = None,
    kind: Annotated[
        str | None, build_option("forecast or measurement, if it can be either.")
    ] = None,
    interval_minutes: IntervalMinutes = None,
    energy: Energy = None,
    logged: Logged = None,
    time_column: Annotated[str | None, build_option("The header of the times.")] = None,
    missing: Annotated[list[str] | None, build_option("A further mark of a missing value.")] = None,
    year: Annotated[int | None, build_option("The year to place an EPW file in.")] = None,
    sheet: SheetName = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    mapping: Annotated[str | None, build_option("A saved mapping's name.")] = None,
    mapping_file: Annotated[
        Path | None, build_option("A mapping; --mapping NAME saves it.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show it and store nothing.")] = False,
    plan: Annotated[bool, typer.Option(help="Plan after new forecasts.")] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole answer.")] = False,
) -> None:
    """Read prices, weather, occupancy or trend logs into a stored building."""
    from service.auth.audit_log import AuditOrigin
    from service.context import Context
    from service.imports.mappings import ColumnMapping, save_mapping
    from service.imports.schemas import ImportOptions
    from service.imports.service import add_plan, run_import

    raw_options = collect_options(
        command, set(ImportOptions.model_fields) - ({"mapping"} if mapping_file else set())
    )
    options = ImportOptions.model_validate(raw_options)
    document = read_document(mapping_file, ColumnMapping) if mapping_file else None
    if mapping is not None:
        ImportOptions.model_validate({"mapping": mapping})
    settings = read_settings()
    with open_existing_database(settings) as database, open_upload(command, file) as upload:
        context = Context(settings, database, get_system_time)
        with show_progress("Importing") as set_progress:
            upload.on_progress = lambda fraction: set_progress(READ_PROGRESS_FRACTION * fraction)
            result = run_import(
                context,
                AuditOrigin.COMMAND_LINE,
                building,
                upload,
                options,
                document,
                lambda fraction: set_progress(
                    READ_PROGRESS_FRACTION + (1 - READ_PROGRESS_FRACTION) * fraction
                ),
            )
            asyncio.run(add_plan(context, building, result))
            set_progress(1)
        if document and mapping and not dry_run:
            with database.write() as session:
                save_mapping(
                    session,
                    building,
                    mapping,
                    document,
                    AuditOrigin.COMMAND_LINE,
                    get_system_time(),
                )
    if as_json:
        print(result.model_dump_json())
    else:
        _show_import(command, result, dry_run)


def import_trends(
    command: typer.Context,
    building: Annotated[str, typer.Argument(help="An id at ZONEFLOW_DATABASE_URL, or a new one.")],
    file: File,
    correct: Corrections = None,
    match: Annotated[list[str] | None, build_option("A box's zone: VAV-101=TU-101.")] = None,
    confirm: Annotated[bool, typer.Option("--confirm", help="Store what is proposed.")] = False,
    building_timezone: Annotated[
        str | None, build_option("A new building's: America/Chicago.")
    ] = None,
    add_zones: Annotated[
        bool, typer.Option("--add-zones", help="Propose the zones that the building lacks.")
    ] = False,
    serves: Serves = None,
    save_as: Annotated[str, typer.Option(help="The name to save the mapping under.")] = "trends",
    names_in: NamesIn = None,
    values_in: ValuesIn = None,
    timezone: Annotated[
        str | None, build_option("Of the file's times: a name or an offset.")
    ] = None,
    date_order: Annotated[str | None, build_option("dmy or mdy.")] = None,
    stamps: Annotated[str | None, build_option("What a time marks: start or end.")] = None,
    where: Annotated[list[str] | None, build_option("Keeps only some rows: Site:North.")] = None,
    interval_minutes: IntervalMinutes = None,
    energy: Energy = None,
    logged: Logged = None,
    time_column: Annotated[str | None, build_option("The header of the times.")] = None,
    missing: Annotated[list[str] | None, build_option("A further mark of a missing value.")] = None,
    sheet: SheetName = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole answer.")] = False,
) -> None:
    """Propose a trend export's mapping, and a new building's zones. --confirm imports it."""
    from service.auth.audit_log import AuditOrigin
    from service.context import Context
    from service.imports.schemas import TrendOptions
    from service.imports.service import add_plan
    from service.imports.trends import service

    options = TrendOptions.model_validate(collect_options(command, set(TrendOptions.model_fields)))
    TypeAdapter(dict[str, Id]).validate_python({"building": building})
    settings = read_settings()
    database_file = get_sqlite_file(settings)
    if database_file and not database_file.exists() and not confirm:
        print_stderr(
            f"There is no database at {database_file}, so this is proposed as a new building."
        )
        print_stderr(
            "Before --confirm, start `zoneflow serve` here once, which makes the database."
        )
        with open_upload(command, file) as upload:
            result = service.propose_import(upload, options).response
    else:
        with open_existing_database(settings) as database, open_upload(command, file) as upload:
            context = Context(settings, database, get_system_time)
            result = service.import_trends(
                context, AuditOrigin.COMMAND_LINE, building, upload, options
            )
            asyncio.run(add_plan(context, building, result.imported))
    if as_json:
        print(result.model_dump_json())
        return
    show_proposal(command, result)
    if imported := result.imported:
        for warning in imported.warnings:
            if warning not in result.warnings:
                print_stdout(f"Warning: {replace_option_names(command, warning)}")
        print_stdout(
            f"Imported {len(imported.columns):,} points, from {imported.start} to {imported.end}."
        )
        print_stdout(
            f"Read later exports with `zoneflow import` and --mapping {shlex.quote(save_as)}."
        )
    else:
        example_pattern = min(
            result.patterns, key=lambda pattern: (bool(pattern.mapped), not pattern.field)
        )
        example = shlex.quote(
            f"{example_pattern.examples[0]}={example_pattern.field or 'FIELD'},UNIT"
        )
        print_stdout(f"To change a pattern, add --correct {example}. The unit is optional.")
        print_stdout(f"The fields are {', '.join(READING_FIELDS)}, and none to leave it out.")
        advice = " If this is right, run it again with --confirm." if result.mapping else ""
        print_stdout(f"Nothing was stored.{advice}")


def import_zones(
    command: typer.Context,
    file: File,
    building: Annotated[
        str | None, build_option("Store it in this building at ZONEFLOW_DATABASE_URL.")
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Remove the building's zones that the file lacks.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show it and store nothing.")] = False,
    timezone: Annotated[
        str | None, build_option("The building's, such as America/Chicago.")
    ] = None,
    area_unit: Annotated[str | None, build_option("m2 or ft2.")] = None,
    flow_unit: Annotated[str | None, build_option("kg/s, m3/h, L/s or cfm.")] = None,
    reheat_unit: Annotated[str | None, build_option("W, kW, Btu/h or MBH.")] = None,
    columns: Annotated[list[str] | None, build_option("Which header holds what: id:Tag.")] = None,
    missing: Annotated[list[str] | None, build_option("A further mark of a blank cell.")] = None,
    sheet: SheetName = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Print the building document for a sheet of VAV boxes. --building also stores it."""
    from service.auth.audit_log import AuditOrigin
    from service.context import Context
    from service.imports.schemas import ZoneListOptions
    from service.imports.zone_lists.schedule import read_building
    from service.imports.zone_lists.service import import_zone_list

    options = ZoneListOptions.model_validate(
        collect_options(command, set(ZoneListOptions.model_fields))
    )
    outcome = None
    if building is None:
        if replace:
            raise InvalidError("--replace needs a stored building.", remedy="Add --building ID.")
        with open_upload(command, file) as upload:
            document = read_building(upload, options)[0].dump_input()
    else:
        TypeAdapter(dict[str, Id]).validate_python({"building": building})
        settings = read_settings()
        with open_existing_database(settings) as database, open_upload(command, file) as upload:
            context = Context(settings, database, get_system_time)
            result = import_zone_list(context, AuditOrigin.COMMAND_LINE, building, upload, options)
        document, outcome = result.building, "Nothing was stored."
        if result.import_id:
            outcome = f"This is import {result.import_id}, and version {result.version}."
    for warning in upload.warnings:
        print_stderr(f"Warning: {replace_option_names(command, warning)}")
    print(json.dumps(document, indent=2))
    if outcome:
        print_stderr(outcome)


def import_tariff(
    command: typer.Context,
    building: Annotated[str, typer.Argument(help="A building's id at ZONEFLOW_DATABASE_URL.")],
    file: Annotated[Path, typer.Argument(help="A URDB record, as JSON.")],
    label: Annotated[str | None, build_option("The record's, if the file has several.")] = None,
    supply_price_per_kwh: Annotated[
        float | None, typer.Option(help="Added to a delivery-only record.")
    ] = None,
    tariff_change: Annotated[
        Literal["correction", "new_rate"] | None,
        typer.Option(help="A correction, the default, reprices the current rate's past days."),
    ] = None,
    effective_date: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], help="A new rate's first day.")
    ] = None,
    encoding: Encoding = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show it and store nothing.")] = False,
) -> None:
    """Read a record of the OpenEI Utility Rate Database into a building's tariff, and print it."""
    from service.auth.audit_log import AuditOrigin
    from service.context import Context
    from service.imports.schemas import TariffOptions
    from service.imports.urdb import service

    options = TariffOptions.model_validate(
        collect_options(command, set(TariffOptions.model_fields))
    )
    settings = read_settings()
    with open_existing_database(settings) as database, open_upload(command, file) as upload:
        context = Context(settings, database, get_system_time)
        result = service.import_tariff(context, AuditOrigin.COMMAND_LINE, building, upload, options)
    print(json.dumps(result.tariff, indent=2))
    for warning in result.warnings:
        print_stderr(f"Warning: {replace_option_names(command, warning)}")
    if dry_run:
        print_stderr("This was a dry run, and nothing was stored.")
    else:
        print_stderr(f"It is in force as version {result.version} of the building.")


def collect_options(command: typer.Context, names: set[str]) -> dict[str, Any]:
    return {
        name: value for name, value in command.params.items() if name in names and value is not None
    }


def replace_option_names(command: typer.Context, text: str) -> str:
    """Replace HTTP option names in `text` with flags: `date_order` with --date-order."""
    flags = {
        parameter.name: parameter.opts[0]
        for parameter in command.command.params
        if parameter.opts[0][0] == "-"
    }
    return re.sub(r"`(\w+)`", lambda match: flags.get(match[1], match[0]), text)


def undo_import(
    building: Annotated[str, typer.Argument(help="The building's id.")],
    import_id: Annotated[int, typer.Argument(min=1, max=2**62, help="As the import printed it.")],
) -> None:
    """Remove an import's values, so that those it replaced apply again."""
    from service.auth.audit_log import AuditOrigin
    from service.context import Context
    from service.imports import storage

    settings = read_settings()
    with open_existing_database(settings) as database:
        context = Context(settings, database, get_system_time)
        storage.undo_import(context, AuditOrigin.COMMAND_LINE, building, import_id)
    print_stdout(f"Import {import_id} is undone.")


@contextmanager
def open_upload(command: typer.Context, file: Path) -> Iterator[Upload]:
    try:
        stream = file.open("rb")
    except OSError as error:
        raise UnreadableError(f"{file}: {error.strerror}.", remedy="Check the path.") from None
    with stream:
        if not stream.seekable():
            raise InvalidError("A pipe can be read only once.", remedy="Save it as a file first.")
        try:
            yield Upload(stream, read_settings().max_body_bytes, file.name)
        except ServiceError as error:
            error.detail, error.remedy = (
                replace_option_names(command, t) for t in (error.detail, error.remedy)
            )
            if (flag := replace_option_names(command, f"`{error.field}`")).startswith("-"):
                error.field = flag
            raise


def show_proposal(command: typer.Context, result: TrendImportResponse) -> None:
    used = [pattern for pattern in result.patterns if pattern.field]
    unused = [pattern for pattern in result.patterns if not pattern.field]
    rows = [
        [
            pattern.examples[0],
            pattern.field
            if pattern.field and pattern.mapped
            else f"{pattern.field}?"
            if pattern.field
            else "-",
            pattern.equipment or "" if pattern.mapped else "",
            pattern.unit or "",
            " / ".join(f"{value:g}" for value in pattern.samples),
            f"{pattern.mapped:,} of {pattern.count:,}",
        ]
        for pattern in used + unused[:MAX_COLUMNS_SHOWN]
    ]
    headers = ["Names like", "Field", "Of", "Unit", "Low / middle / high", "Points"]
    show_table(headers, rows, 4)
    if (hidden_count := len(unused) - MAX_COLUMNS_SHOWN) > 0:
        print_stdout(
            f"{hidden_count:,} more patterns of no use are not shown; --json has them all."
        )
    for pattern in used:
        for text in pattern.notes:
            print_stdout(f"{pattern.examples[0]}, as {pattern.field}: {text}")
    if boxes := [box for box in result.boxes if box.zone != box.box]:
        rows = [[box.box, box.zone or "-", "proposed" if box.proposed else ""] for box in boxes]
        show_table(["Box", "Zone", "Match"], rows, 3)
    _show_times(result)
    if result.building:
        _show_estimates([zone for zone in result.building["zones"] if zone.get("estimated")])
    elif result.unknown_zones and result.mapping:
        count, first = len(result.unknown_zones), result.unknown_zones[0]
        print_stdout(
            f"The building lacks {count:,} of the boxes, such as {first}. --add-zones adds them."
        )
    for warning in result.warnings:
        print_stdout(f"Warning: {replace_option_names(command, warning)}")


def _show_times(result: SeriesImport) -> None:
    start, end = (
        f"{datetime.fromisoformat(time).astimezone(ZoneInfo(result.timezone)):%a %Y-%m-%d %H:%M}"
        for time in (result.start, result.end)
    )
    print_stdout(f"In {result.timezone}, the first time is {start} and the last is {end}.")
    rows = []
    for profile in result.profiles:
        means = {hour: value for hour, value in enumerate(profile.values) if value is not None}
        cells = [f"{means[hour]:.3g}" if hour in means else "-" for hour in PROFILE_HOURS]
        rows.append([profile.series, *cells, f"{max(means, key=means.__getitem__):02}:00"])
    if rows:
        show_table(["Mean day", *(f"{hour:02}h" for hour in PROFILE_HOURS), "Peak"], rows, 1)
        print_stdout("If these hours are shifted, give the file's --timezone.")


def _show_estimates(zones: list[dict[str, Any]]) -> None:
    handlers = ", ".join(dict.fromkeys(zone["air_handler"] for zone in zones))
    print_stdout()
    print_stdout(f"Estimated zones: {len(zones):,}, on {handlers}.")
    shown_zones = zones[-MAX_ZONES_SHOWN:]
    sizes = [name for name, value in shown_zones[-1].items() if isinstance(value, int | float)]
    rows = [
        [zone["id"], zone["air_handler"], *(f"{zone[n]:g}" if n in zone else "" for n in sizes)]
        for zone in shown_zones
    ]
    show_table(["Zone", "Air handler", *sizes], rows, 2)
    if len(zones) > len(shown_zones):
        print_stdout(f"These are the last {len(shown_zones)}; --json has them all.")
    print_stdout()


def _show_import(command: typer.Context, result: ImportResponse, dry_run: bool) -> None:
    rows = [
        [
            column.column,
            column.unit,
            f"{column.series} ({column.kind or 'not stored'})",
            column.zone or column.air_handler or "",
            f"{column.values:,}",
            f"{column.missing:,}",
            f"{column.first.value:g}" if column.first else "-",
            (column.first and (column.first.stored_at or column.first.time)) or "-",
        ]
        for column in result.columns[:MAX_COLUMNS_SHOWN]
    ]
    show_table(["Column", "Unit", "Series", "Of", "Values", "Missing", "First", "At"], rows, 4)
    if (hidden_count := len(result.columns) - MAX_COLUMNS_SHOWN) > 0:
        print_stdout(f"{hidden_count:,} more columns are not shown; --json has them all.")
    print_stdout(
        f"From {result.start} to {result.end}, about every {result.step_minutes:g} minutes."
    )
    if dry_run:
        _show_times(result)
    for warning in result.warnings:
        print_stdout(f"Warning: {replace_option_names(command, warning)}")
    if dry_run:
        print_stdout("This was a dry run, and nothing was stored.")
    else:
        print_stdout(
            f"New or changed: {result.stored:,}." if result.stored else "It was all stored already."
        )
    if result.import_id:
        print_stdout(f"This is import {result.import_id}, which `zoneflow undo-import` can undo.")
    if result.plan_id:
        print_stdout(f"Made plan {result.plan_id}.")
