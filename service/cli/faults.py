"""`zoneflow faults`: the fault report of a trend export, from a temporary database."""

import json
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any
from zipfile import ZipFile, is_zipfile

import typer
from tzlocal import get_localzone_name

from building_models.documents import Building
from building_models.messages import describe_parts, format_for_display
from building_models.site.site import Site
from service.auth.audit_log import AuditOrigin
from service.buildings.repository import find_building, load_site
from service.buildings.service import ingest_building
from service.calibrations.repository import queue_calibration
from service.calibrations.service import read_calibration, run_calibration
from service.cli import imports
from service.cli.environment import open_database
from service.cli.inputs import DisplayUnits, apply_display_units, read_document
from service.cli.settings import read_settings
from service.cli.terminal import print_stderr, print_stdout
from service.context import Context
from service.core.clock import get_system_time
from service.core.errors import InvalidError, UnreadableError
from service.faults.repository import list_faults
from service.faults.schemas import (
    FaultDocument,
    SkippedCheckDocument,
    encode_fault,
    encode_skipped_check,
    format_csv_cells,
    list_csv_columns,
)
from service.faults.service import examine_building
from service.faults.tables import ExaminationRow
from service.history.service import format_csv_table
from service.imports.schemas import TrendOptions
from service.imports.trends.service import import_trends
from service.jobs.executor import get_executor

BUILDING_ID = "export"


def report_faults(
    command: typer.Context,
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="A trend export: CSV, xlsx or zip.")
    ],
    building_file: Annotated[
        Path | None,
        typer.Option("--building", help="A building document, for its sizes, hours and tariff."),
    ] = None,
    building_timezone: Annotated[
        str | None, imports.build_option("Without --building. By default this computer's.")
    ] = None,
    correct: imports.Corrections = None,
    serves: imports.Serves = None,
    names_in: imports.NamesIn = None,
    values_in: imports.ValuesIn = None,
    timezone: Annotated[
        str | None, imports.build_option("Of the file's times: a name or an offset.")
    ] = None,
    date_order: Annotated[str | None, imports.build_option("dmy or mdy.")] = None,
    stamps: Annotated[str | None, imports.build_option("What a time marks: start or end.")] = None,
    where: Annotated[
        list[str] | None, imports.build_option("Keeps only some rows: Site:North.")
    ] = None,
    interval_minutes: imports.IntervalMinutes = None,
    energy: imports.Energy = None,
    logged: imports.Logged = None,
    time_column: Annotated[str | None, imports.build_option("The header of the times.")] = None,
    missing: Annotated[
        list[str] | None, imports.build_option("A further mark of a missing value.")
    ] = None,
    sheet: imports.SheetName = None,
    encoding: imports.Encoding = None,
    decimal: imports.Decimal = None,
    calibrate: Annotated[
        bool, typer.Option("--calibrate", help="Fit the model first, for better costs.")
    ] = False,
    units: DisplayUnits = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Find equipment faults in a trend export, with no server. Nothing is stored."""
    raw_options = imports.collect_options(command, set(TrendOptions.model_fields))
    document = read_document(building_file, Building) if building_file else None
    if not (document or building_timezone):
        raw_options["building_timezone"] = get_localzone_name()
    options = TrendOptions.model_validate(raw_options | {"confirm": True})
    with TemporaryDirectory(prefix="zoneflow-") as directory:
        url = f"sqlite:///{directory}/faults.db"
        settings = read_settings().model_copy(update={"database_url": url, "broker_url": None})
        with open_database(settings) as database:
            context = Context(settings, database, get_system_time)
            with closing(get_executor(context)):
                export = files[0] if len(files) == 1 else _pack_files(files, Path(directory))
                _import_export(command, context, export, options, document)
                if calibrate:
                    _calibrate_model(context)
                examine_building(context, BUILDING_ID)
            with database.read() as session:
                row = find_building(session, BUILDING_ID)
                site, examination = load_site(session, row), session.get(ExaminationRow, row.pk)
                faults = [
                    encode_fault(fault, BUILDING_ID)
                    for state in ("open", "closed")
                    for fault, _ in list_faults(session, None, state, None, None)
                ]
    skipped = [*map(encode_skipped_check, examination.skipped_checks if examination else [])]
    is_us = apply_display_units(units, site.building).shows_us_units
    if as_json:
        report: dict[str, Any] = {"items": faults, "skipped_checks": skipped}
        print(json.dumps(report, default=lambda model: model.model_dump(mode="json")))
    elif as_csv:
        rows = (format_csv_cells(fault, site.timezone, is_us) for fault in faults)
        sys.stdout.buffer.write(format_csv_table(list_csv_columns(is_us), rows, "point").encode())
    else:
        _show_report(site, faults, skipped, is_us)


def _pack_files(files: Sequence[Path], directory: Path) -> Path:
    """Zip `files`, since an export may have a file for each box, named for that box."""
    with ZipFile(path := directory / "export.zip", "w", strict_timestamps=False) as archive:
        for file in dict.fromkeys(file.resolve() for file in files):
            if file.suffix.lower() == ".zip" and is_zipfile(file):
                detail = f"{file} is a zip, which can be read only alone."
                raise InvalidError(detail, remedy="Unpack it, and name the files in it.")
            try:
                archive.writestr(str(file.relative_to(file.anchor)), file.read_bytes())
            except OSError as error:
                detail = f"{file}: {error.strerror}."
                raise UnreadableError(detail, remedy="Check the path.") from None
    return path


def _import_export(
    command: typer.Context,
    context: Context,
    file: Path,
    options: TrendOptions,
    document: Building | None,
) -> None:
    """Store the export's readings. What was assumed or left out goes to standard error."""

    def import_file(import_options: TrendOptions) -> Any:
        with imports.open_upload(command, file) as upload:
            return import_trends(
                context, AuditOrigin.COMMAND_LINE, BUILDING_ID, upload, import_options
            )

    if document:
        with context.database.write() as session:
            ingest_building(session, BUILDING_ID, document, context.clock())
    try:
        result = import_file(options)
    except InvalidError as error:
        if error.field != "confirm":
            raise
        imports.show_proposal(command, import_file(options.model_copy(update={"confirm": False})))
        remedy = "Give a point's meaning with --correct NAME=FIELD,UNIT."
        raise InvalidError("No point of the file can be examined.", remedy=remedy) from None
    for pattern in result.patterns:
        for note in pattern.notes:
            print_stderr(f"Left out: {pattern.examples[0]}, as {pattern.field}. {note}")
    for warning in dict.fromkeys([*result.warnings, *result.imported.warnings]):
        print_stderr(f"Note: {imports.replace_option_names(command, warning)}")
    if not document:
        print_stderr("Note: Office hours and a default tariff are assumed. --building sets them.")
    imported = result.imported
    print_stderr(f"Read {len(imported.columns):,} points, {imported.start} to {imported.end}.")


def _calibrate_model(context: Context) -> None:
    with context.database.write() as session:
        row = find_building(session, BUILDING_ID, lock=True)
        calibration_id = queue_calibration(session, row, context.clock()).id
    run_calibration(context, calibration_id)
    result = read_calibration(context, BUILDING_ID, calibration_id)
    print_stderr(f"Calibration: {' '.join([result.outcome or '', *result.missing])}")


def _show_report(
    site: Site,
    faults: Sequence[FaultDocument],
    skipped: Sequence[SkippedCheckDocument],
    is_us: bool,
) -> None:
    def format_cost(cost: float) -> str:
        return f"{cost:,.2f} {site.building.tariff.currency or ''}".rstrip() + " a day"

    open_faults = [fault for fault in faults if fault.state == "open"]
    total = format_cost(sum(fault.cost_per_day for fault in open_faults))
    print_stdout(
        f"Open faults: {len(open_faults)}, costing {total}." if open_faults else "No fault is open."
    )
    for number, fault in enumerate(faults, 1):
        since, last_seen = (
            f"{t.astimezone(site.timezone):%Y-%m-%d}" for t in (fault.since, fault.last_seen)
        )
        effects = [f"Costs {format_cost(fault.cost_per_day)}"]
        if fault.discomfort_kh_per_day:
            hours = fault.discomfort_fh_per_day if is_us else fault.discomfort_kh_per_day
            effects.append(f"{hours:,.1f} {'F' if is_us else 'K'} h of discomfort a day")
        effects += [f"threatens {fault.threat}"] if fault.threat else []
        print_stdout()
        state = "" if fault.state == "open" else " (since repaired)"
        print_stdout(f"{number}. {fault.title}: {fault.zone or fault.air_handler}{state}")
        for line in (
            format_for_display(fault.message_detail, site.timezone, is_us),
            f"{'; '.join(effects)}.",
            f"Seen for {fault.evidence.hours:,.0f} h, from {since} to {last_seen}.",
            f"Remedy: {format_for_display(fault.remedy_detail, site.timezone, is_us)}",
        ):
            print_stdout(f"   {line}")
    if skipped:
        print_stdout()
        print_stdout("Checks that could not run:")
    for check in skipped:
        parts = describe_parts(check.owner.replace("_", " "), check.ids)
        print_stdout(f"   {check.title} needs {', '.join(check.needs)}, for {parts}.")
