"""`zoneflow plan`: plan from files, with no server or database, and print the plan."""

import json
import math
from collections.abc import Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo

import typer

from building_models.documents import Building, Forecasts, Measurement
from building_models.messages import format_for_display, get_warning_details
from building_models.tariffs.demand import list_demand_charges
from building_models.units import FAHRENHEIT_DIFFERENCE, convert_to_us_units
from service.cli.inputs import (
    DisplayUnits,
    apply_display_units,
    parse_start_time,
    read_document,
    report_input_errors,
)
from service.cli.terminal import compile_solver, print_stdout, show_table

type Json = Mapping[str, Any]

TIME_COLUMNS = 8
MAX_ZONES_SHOWN = 12
_TIME_FORMAT = "%a %d %b %Y %H:%M"
_MEASURES = {
    "schedule": "Schedule and setpoints",
    "minimum_airflow": "Minimum airflow",
    "outdoor_air": "Outdoor air",
    "supply_air_reset": "Supply air reset",
    "duct_pressure": "Duct pressure reset",
    "load_shifting": "Load shifting",
}


def show_plan(building: Building, plan: dict[str, Any]) -> None:
    """Print flows and temperatures over the horizon, then the cost beside the baseline's."""
    starts = _compute_step_starts(plan, ZoneInfo(building.timezone))
    solver = plan["solver"]
    title = building.name or "Plan"
    print_stdout(f"{title}: {len(starts)} steps from {starts[0]:%a %d %b %Y %H:%M %Z}")
    print_stdout(
        f"Solver: {plan['status']} after {solver['iterations']} iterations "
        f"in {solver['seconds'] * 1000:.1f} ms"
    )
    if building.shows_us_units:
        _show_zones("Flow, cfm", convert_to_us_units(plan), "flow_cfm", starts, decimals=0)
        _show_zones("Temperature, F", convert_to_us_units(plan), "temp_f", starts, decimals=1)
    else:
        _show_zones("Flow, kg/s", plan, "flow_kg_s", starts, decimals=2)
        _show_zones("Temperature, C", plan, "temp_c", starts, decimals=1)
    print_stdout("Each column is the mean from its time until the next.")
    if (hidden_count := len(plan["zones"]) - MAX_ZONES_SHOWN) > 0:
        print_stdout(f"{hidden_count:,} more zones are not shown; --json has them all.")
    _show_costs(building, plan)
    show_warnings(building, plan)


def show_comparison(building: Building, result: Json) -> None:
    """Print a back-test against thermostats or against the BMS's logged operation."""
    timezone = ZoneInfo(building.timezone)
    start, end = (
        datetime.fromisoformat(result[edge]).astimezone(timezone).strftime(_TIME_FORMAT)
        for edge in ("start", "end")
    )
    calibration_id = result["calibration_id"]
    print_stdout(f"{building.name or 'Back-test'}: {start} to {end}")
    print_stdout(
        f"Model: calibration {calibration_id}"
        if calibration_id
        else "Model: as described, not calibrated"
    )
    _show_costs(building, {**result, **result["plan"]})
    if "bms" in result:
        _show_expected_saving(result["saving"], result["meters"])
    print_stdout(result["basis"])
    if list_demand_charges(building.tariff):
        print_stdout(
            "Demand charges count by the share of their billing period that was simulated."
        )
    show_warnings(building, result)


def _show_expected_saving(saving: Json, meters: Json) -> None:
    rows = [[label, f"{saving['measures'][name]:,.2f}"] for name, label in _MEASURES.items()]
    print_stdout()
    show_table(["Measure", "Saving"], [*rows, ["Total", f"{saving['cost']:,.2f}"]], 1)
    print_stdout("90% interval: {cost_low:,.2f} to {cost_high:,.2f}.".format_map(saving))
    if saving["share"] is not None:
        text = "That is {share:.1%} of the HVAC's cost ({share_low:.1%} to {share_high:.1%})."
        print_stdout(text.format_map(saving))
    if cost := round(saving["ventilation_cost"], 2):
        print_stdout(f"It is net of {cost:,.2f} for ventilation that the BMS did not give.")
    if meters:
        cells = "{metered_kwh:,.0f}", "{modelled_kwh:,.0f}", "{daily_cv_rmse_percent:.0f}%"
        rows = [[name, *(cell.format_map(row) for cell in cells)] for name, row in meters.items()]
        print_stdout()
        show_table(["Meter", "Metered, kWh", "Baseline, kWh", "Daily CV(RMSE)"], rows, 1)
    print_stdout()


def show_warnings(building: Building, document: Json) -> None:
    timezone = ZoneInfo(building.timezone)
    for detail in get_warning_details(document):
        print_stdout(f"Warning: {format_for_display(detail, timezone, building.shows_us_units)}")


def _compute_step_starts(plan: Json, timezone: ZoneInfo) -> list[datetime]:
    start, step = datetime.fromisoformat(plan["start"]), timedelta(minutes=plan["step_minutes"])
    steps = len(next(iter(plan["zones"].values()))["flow_kg_s"])
    return [(start + index * step).astimezone(timezone) for index in range(steps)]


def _show_zones(title: str, plan: Json, field: str, starts: list[datetime], decimals: int) -> None:
    span = math.ceil(len(starts) / TIME_COLUMNS)
    span_starts = range(0, len(starts), span)
    time_format = "%a %H:%M" if starts[-1] - starts[0] > timedelta(days=1) else "%H:%M"
    rows = []
    for name, zone in list(plan["zones"].items())[:MAX_ZONES_SHOWN]:
        spans = [zone[field][first : first + span] for first in span_starts]
        rows.append([name, *(f"{sum(values) / len(values):.{decimals}f}" for values in spans)])
    print_stdout()
    show_table([title, *(starts[first].strftime(time_format) for first in span_starts)], rows, 1)


def _show_costs(building: Building, plan: Json) -> None:
    heading = "BMS" if "bms" in plan else "Thermostat"
    baseline_result = plan[heading.lower()]
    unit = f", {building.tariff.currency}" if building.tariff.currency else ""
    degrees, scale = (
        ("F", FAHRENHEIT_DIFFERENCE.scale_from_si(1)) if building.shows_us_units else ("K", 1)
    )
    figures = {
        f"Energy{unit}": [result["cost"]["energy"] for result in (plan, baseline_result)],
        f"Demand charge{unit}": [result["cost"]["demand"] for result in (plan, baseline_result)],
        f"Total{unit}": [result["cost"]["total"] for result in (plan, baseline_result)],
        "Peak, kW": [result["peak_kw"] for result in (plan, baseline_result)],
        f"Discomfort, {degrees} h": [
            scale * result["discomfort_kh"] for result in (plan, baseline_result)
        ],
    }
    rows = [[name, *(f"{value:,.2f}" for value in values)] for name, values in figures.items()]
    print_stdout()
    show_table(["", "Plan", heading], rows, 1)
    planned, baseline = plan["cost"]["total"], baseline_result["cost"]["total"]
    if baseline > 0 and "bms" not in plan:
        direction = "less" if planned <= baseline else "more"
        change = abs(planned / baseline - 1)
        print_stdout(
            f"On the model, the plan costs {change:.1%} {direction} than thermostat control."
        )


BuildingFile = Annotated[Path, typer.Argument(help="A building document, as JSON.")]
ForecastsFile = Annotated[Path, typer.Argument(help="A forecasts document, as JSON.")]
MeasurementFile = Annotated[
    Path | None, typer.Option(help="A measurement document with the starting temperatures.")
]
Start = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="When to plan from, in ISO 8601. By default the measurement's time, or else the "
        "start of the forecasts.",
    ),
]


def plan_from_files(
    building: BuildingFile,
    forecasts: ForecastsFile,
    measurement: MeasurementFile = None,
    start: Start = None,
    units: DisplayUnits = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole plan as JSON.")] = False,
) -> None:
    """Plan from files, with no server, and compare the cost with thermostat control."""
    building_document, forecast_document, measured, now = read_case(
        building, forecasts, measurement, start
    )

    from building_models.planning.controller import plan_once

    compile_solver()
    with report_input_errors("Error"):
        document = plan_once(building_document, forecast_document, measured, now)
    if as_json:
        print(json.dumps(document))
    else:
        show_plan(apply_display_units(units, building_document), document)


def read_case(
    building: Path, forecasts: Path, measurement: Path | None, start: str | None
) -> tuple[Building, Forecasts, Measurement | None, datetime | None]:
    building_document = read_document(building, Building)
    forecast_document = read_document(forecasts, Forecasts)
    measured = read_document(measurement, Measurement) if measurement else None
    now = parse_start_time(start, ZoneInfo(building_document.timezone)) if start else None
    return building_document, forecast_document, measured, now
