"""`zoneflow calibrate`: fit a stored building, with or without a running service."""

import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from typing import Annotated, Any

import typer

from service.cli.environment import open_existing_database
from service.cli.inputs import parse_time
from service.cli.settings import read_settings
from service.cli.terminal import print_stdout, show_progress, show_table
from service.core.clock import get_system_time

MODELS = {"fit": "This fit", "in_use": "Model before", "same_as_yesterday": "Same as yesterday"}
MAX_ZONES_SHOWN, MAX_ZONES_NAMED = 40, 10


def calibrate_building(
    building: Annotated[str, typer.Argument(help="A building's id at ZONEFLOW_DATABASE_URL.")],
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="In ISO 8601. By default 42 logged days before the end."),
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="By default the last zone temperature.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole report.")] = False,
) -> None:
    """Fit a building's model to its stored readings, and adopt the fit if it predicts better."""
    from service.auth.audit_log import AuditOrigin
    from service.calibrations.service import STATUS_POLL_INTERVAL_S, read_calibration, require_fit
    from service.calibrations.tables import UNFINISHED
    from service.calibrations.tasks import request_calibration
    from service.context import Context
    from service.jobs.executor import get_executor

    requested = (
        parse_time(start, "--start") if start else None,
        parse_time(end, "--end") if end else None,
    )
    settings = read_settings()
    with open_existing_database(settings) as database:
        context = Context(settings, database, get_system_time)
        with closing(get_executor(context)), ExitStack() as stack:
            stack.callback(context.stopping.set)  # Ctrl+C cancels the run.
            calibration_id = request_calibration(
                context, building, AuditOrigin.COMMAND_LINE, True, requested
            )
            # Progress is read from the database, since a running service may claim the run first.
            with show_progress("Calibrating") as set_progress:
                while True:
                    calibration = read_calibration(context, building, calibration_id)
                    set_progress(calibration.progress)
                    if calibration.status not in UNFINISHED:
                        break
                    time.sleep(STATUS_POLL_INTERVAL_S)
    require_fit(calibration)
    if as_json:
        print(calibration.model_dump_json())
    else:
        _show_report(calibration.report or {})
        print_stdout(f"Calibration {calibration.id}. {calibration.outcome}")
        _show_verdict(calibration.report or {})


def _show_report(report: Mapping[str, Any]) -> None:
    errors_k = {name: zone["day_ahead_error_k"] for name, zone in report["zones"].items()}
    worst_first = sorted(errors_k, key=lambda name: -(errors_k[name]["fit"] or 0))
    rows = [_format_row(name, errors_k[name]) for name in worst_first[:MAX_ZONES_SHOWN]]
    rows.append(_format_row("Mean of all zones", report["day_ahead_error_k"]))
    print_stdout(f"Readings from {report['start']} to {report['end']}.")
    print_stdout(f"Days fitted: {report['days_fitted']}. Days held out: {report['days_held_out']}.")
    print_stdout()
    show_table(["Day-ahead error, K", *MODELS.values()], rows, 1)
    if (hidden_count := len(errors_k) - MAX_ZONES_SHOWN) > 0:
        print_stdout(
            f"{hidden_count:,} zones with smaller errors are not shown; --json has them all."
        )
    print_stdout()
    for meter, error_kw in report["power_error_kw"].items():
        if error_kw["fit"] is not None:
            fit, before = _format_number(error_kw["fit"]), _format_number(error_kw["in_use"])
            print_stdout(f"Error in {meter} power: {fit} kW with this fit, {before} kW before.")
    for name, meter in report.get("meters", {}).items():
        cv_rmse, nmbe = meter["fit"]["cv_rmse_percent"], meter["fit"]["nmbe_percent"]
        print_stdout(f"{name} in closed loop: CV(RMSE) {cv_rmse}%, NMBE {nmbe}%.")
    limits_kw = {"Boiler": report["boiler_max_kw"]} | {
        f"Cooling coil of {name}": row.get("cooling_max_kw")
        for name, row in report["air_handlers"].items()
    }
    for label, limit_kw in limits_kw.items():
        if limit_kw is not None:
            print_stdout(f"{label} saturates at {limit_kw:,.0f} kW.")
    for warning in report["warnings"]:
        print_stdout(f"Warning: {warning}")
    _show_zone_verdicts(report)


def _show_zone_verdicts(report: Mapping[str, Any]) -> None:
    """Print the zones by verdict, worst first. Zones with the same next step share a line."""
    for verdict in reversed(report["zones_by_verdict"]):
        by_step: dict[str, list[str]] = {}
        for name, zone in report["zones"].items():
            if zone["verdict"] == verdict:
                by_step.setdefault(zone["next_step"], []).append(name)
        for step, names in by_step.items():
            more = f" and {rest:,} more" if (rest := len(names) - MAX_ZONES_NAMED) > 0 else ""
            label = _format_verdict(verdict).capitalize()
            print_stdout(f"{label}: {', '.join(names[:MAX_ZONES_NAMED])}{more}")
            print_stdout(f"  {step}")
    print_stdout()


def _show_verdict(report: Mapping[str, Any]) -> None:
    counts = [
        f"{n:,} {_format_verdict(verdict)}"
        for verdict, n in report["zones_by_verdict"].items()
        if n
    ]
    print_stdout(f"Verdict: {_format_verdict(report['verdict'])}. Zones: {', '.join(counts)}.")
    print_stdout(f"Next: {report['next_step']}")


def _format_verdict(verdict: str) -> str:
    return verdict.replace("_", " ")


def _format_row(name: str, errors_k: Mapping[str, float | None]) -> list[str]:
    return [name, *(_format_number(errors_k[model]) for model in MODELS)]


def _format_number(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"
