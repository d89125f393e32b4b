"""Checks shadow mode's expected saving. Exits with 1 on a miss.

On EnergyPlus, the estimate for an as-built week is compared with the saving in closed loop over
the same days. The estimate's fit includes that week. On measured buildings, the baseline
is compared with the meters.
"""

import argparse
import sys
from datetime import UTC, timedelta
from itertools import product
from pathlib import Path

from benchmarks import measured_buildings
from benchmarks.client import Building
from benchmarks.report import Report
from benchmarks.service import run_service
from building_models.calibration import calibrated
from building_models.measurements.measured_series import build_measured_series
from building_models.simulation.expected_saving import estimate_expected_saving

DAY_COUNT, MAX_ERROR = 7, 0.05


def report_energyplus(report: Report, options: argparse.Namespace) -> None:
    from benchmarks.energyplus import guideline36
    from benchmarks.energyplus.attendance import AttendedBuilding
    from benchmarks.energyplus.closed_loop import Period
    from benchmarks.energyplus.ordinary_bms import SEASONS
    from benchmarks.energyplus.plant import STEPS_PER_DAY

    columns = "Building", "City", "Season", "Estimate", "90% interval", "True"
    report.start_table("Saving in energy charges over the as-built controls", *columns)
    for kind, city, season in product(options.buildings, options.cities, options.seasons):
        site, period = AttendedBuilding(kind, city), Period(SEASONS[season], DAY_COUNT)
        as_built = period.run(site, guideline36.DAY_COUNT + 3)
        stop = period.first + 1 + period.days * STEPS_PER_DAY
        with run_service() as http:
            cost = guideline36.score_service(http, site, period, as_built)["energy_cost"]
            week = as_built[period.first :][: 7 * STEPS_PER_DAY]
            building = Building(http, "shadow", guideline36.build_document(site, week, ()))
            guideline36.AttendedBms(building, site, as_built, stop)  # Posts and calibrates.
            route = f"/expected-saving?wait=true&days={DAY_COUNT}"
            estimate = building.call("GET", route)["estimate"]
        truth = 1 - cost / site.compute_score(as_built[period.first + 1 : stop])["energy_cost"]
        saving, baseline_cost = estimate["saving"]["energy"], estimate["bms"]["cost"]["energy"]
        share, low, high = (saving[f"share{end}"] for end in ("", "_low", "_high"))
        if share is None:  # Most of the energy is unmetered.
            share, low, high = (
                saving[f"cost{end}"] / baseline_cost for end in ("", "_low", "_high")
            )
        cells = f"{share:.1%}", f"{low:.1%} to {high:.1%}", f"{truth:.1%}"
        is_met = abs(share - truth) <= MAX_ERROR and low <= truth <= high
        report.add_row(kind, city, season, *cells, met=is_met)


def report_measured(report: Report, directory: Path) -> None:
    """The meter with the most energy is scored."""
    columns = "Logs", "Baseline cost", "Saving", "90% interval", "Share", "Meter", "NMBE"
    report.start_table("The last logged week", *columns, "Daily CV(RMSE)")
    for path in sorted(directory.glob("*.zip")):
        is_ottawa = path.name.startswith("ottawa")
        dataset = (
            measured_buildings.load_ottawa if is_ottawa else measured_buildings.load_rooftop
        )(path)
        fit, readings = dataset.calibrate().fit, dataset.readings
        site = calibrated(dataset.site, fit)
        end = readings[-1].time.astimezone(site.timezone).replace(hour=0, minute=0).astimezone(UTC)
        weather, span = build_measured_series(site, readings), (end - timedelta(days=7), end)
        estimate = estimate_expected_saving(site, fit, weather, readings, span)
        saving, meters = estimate["saving"], estimate["meters"]
        name = max(meters, key=lambda key: meters[key]["metered_kwh"], default=None)
        nmbe, cv_rmse = (
            meters[name][f"{k}_percent"] if name else 0 for k in ("nmbe", "daily_cv_rmse")
        )
        report.add_row(
            dataset.name,
            f"{estimate['bms']['cost']['total']:.0f}",
            f"{saving['cost']:.0f}",
            f"{saving['cost_low']:.0f} to {saving['cost_high']:.0f}",
            "none" if saving["share"] is None else f"{saving['share']:.0%}",
            *((name, f"{nmbe}%", f"{cv_rmse}%") if name else ("none", "", "")),
            met=abs(nmbe) <= measured_buildings.MAX_NMBE_PERCENT
            and cv_rmse < measured_buildings.MAX_CV_RMSE_PERCENT,
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buildings", nargs="+", default=["office", "school"])
    parser.add_argument("--seasons", nargs="+", default=["summer", "spring", "winter"])
    parser.add_argument("--cities", nargs="+", default=["Chicago"])
    parser.add_argument("--measured", type=Path, metavar="DIRECTORY", help="in place of EnergyPlus")
    options, report = parser.parse_args(), Report()
    if options.measured:
        report_measured(report, options.measured)
    else:
        report_energyplus(report, options)
    return report.get_exit_status()


if __name__ == "__main__":
    sys.exit(main())
