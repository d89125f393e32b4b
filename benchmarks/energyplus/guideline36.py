"""One week's bill beside Guideline 36 rules, tuned in hindsight. Exits with 1 on a miss.

The service gets an ordinary building's inputs, plus occupancy forecasts, motion and CO2 sensors,
standby bands and control of the outdoor airflow.
"""

import argparse
import sys
from collections.abc import Collection
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, date, timedelta
from functools import partial
from itertools import product
from statistics import fmean
from typing import NamedTuple

import httpx

from benchmarks.client import Building, Json, build_series
from benchmarks.energyplus import ideal, ordinary_bms
from benchmarks.energyplus.attendance import MAX_STANDBY_K, AttendedBuilding, Tuning
from benchmarks.energyplus.closed_loop import Period, Score
from benchmarks.energyplus.ordinary import KINDS, OCCUPIED_C
from benchmarks.energyplus.ordinary_bms import SEASONS, OrdinaryBms
from benchmarks.energyplus.plant import STEP, STEPS_PER_DAY, Reading
from benchmarks.report import Report
from benchmarks.service import run_service

DAY_COUNT = 7
MIN_MEAN_SAVING = 0.10
CITIES = {"office": ("Chicago", "Boulder", "Phoenix", "Miami"), "school": ("Chicago", "Boulder")}
MEASURES = ("outdoor_air", "standby", "occupancy_forecast")
TUNINGS = [Tuning(*values) for values in product((0, 3, 6), (0, 15), (1, MAX_STANDBY_K))]
TOLERANCES = {  # above the first tuning's score
    "discomfort_kh_per_zone": 0.5,
    "underventilated_percent": 1,
    "stuffy_percent": 1,
    "humid_percent": 1,
    "drift_percent": 0.5,
}


class Comparison(NamedTuple):
    untuned: Score
    tuned: Score
    zoneflow: Score

    @property
    def saving(self) -> float:
        return 1 - self.zoneflow["bill"] / self.tuned["bill"]

    @property
    def meets_targets(self) -> bool:
        return self.saving >= 0 and is_within_tolerances(self.zoneflow, self.untuned)


def is_within_tolerances(score: Score, baseline: Score) -> bool:
    return all(score[key] <= baseline[key] + tolerance for key, tolerance in TOLERANCES.items())


def build_document(site: AttendedBuilding, week: list[Reading], without: Collection[str]) -> Json:
    document = ordinary_bms.build_document(site, week)
    document["ventilation"] = {"method": "outdoor_air"}
    for handler in document["air_handlers"]:
        if "outdoor_air" not in without:
            handler["outdoor_air_range_kg_s"] = [0, handler["min_outdoor_air_kg_s"]]
    for zone in document["zones"]:
        per_person, per_m2 = site.kind.rates(zone["id"])
        del zone["min_flow_kg_s"]
        zone["ventilation"] = {"per_person_l_s": per_person, "per_m2_l_s": per_m2}
        # Without standby, a vacant zone keeps its occupied band and the floor area's outdoor air.
        standby_k = MAX_STANDBY_K * ("standby" not in without)
        zone["comfort"]["standby_c"] = [OCCUPIED_C[0] - standby_k, OCCUPIED_C[1] + standby_k]
        if not standby_k:
            zone["ventilation"]["in_standby"] = True
    return document


def build_forecasts(site: AttendedBuilding, ahead: list[Reading]) -> Json:
    start = ahead[0].time.replace(minute=0)
    times = [start + timedelta(hours=hours) for hours in range(48)]
    zones = {
        zone: {
            "occupancy": build_series(
                start.replace(tzinfo=UTC), 60, (site.forecast_people(zone, time) for time in times)
            )
        }
        for zone in site.plant.zones
    }
    return ordinary_bms.build_weather_forecast(ahead) | {"zones": zones}


class AttendedBms(OrdinaryBms[AttendedBuilding]):
    def build_forecasts(self, ahead: list[Reading]) -> Json:
        return build_forecasts(self.site, ahead)


class PerfectBms(OrdinaryBms[AttendedBuilding]):
    """Exact sensors, head counts and forecasts, which leave only the model's and plan's errors."""

    def build_measurement(self, now: Reading) -> Json:
        measurement = ideal.build_measurement(now)
        measurement["site_kw"] = now.extra["site"] / 1000
        for name, zone in measurement["zones"].items():
            zone["occupancy"] = self.site.count_people(name, now.time)
        return measurement

    def build_forecasts(self, ahead: list[Reading]) -> Json:
        to_series = partial(build_series, ahead[0].time.replace(tzinfo=UTC), STEP.seconds // 60)
        ends = ahead[1:]
        return {
            "outdoor_temp_c": to_series(end.outdoor_c for end in ends),
            "solar_w_m2": to_series(end.solar_w_m2 for end in ends),
            "dew_point_c": to_series(end.extra["dew point"] for end in ends),
            "other_load_kw": to_series((end.extra["site"] - end.electric_w) / 1000 for end in ends),
            "zones": {
                zone: {
                    "occupancy": to_series(
                        self.site.count_people(zone, end.time - STEP) for end in ends
                    )
                }
                for zone in self.site.plant.zones
            },
        }


def score_baselines(site: AttendedBuilding, period: Period, as_built: list[Reading]) -> list[Score]:
    """Return the untuned rules' score, and the cheapest tuning's within the tolerances."""
    controllers = (site.build_baseline(as_built, tuning) for tuning in TUNINGS)
    scores = [site.compute_score(period.run_scored_days(site, rules)) for rules in controllers]
    eligible = (score for score in scores if is_within_tolerances(score, scores[0]))
    return [scores[0], min(eligible, key=lambda score: score["bill"])]


def score_service(
    http: httpx.Client,
    site: AttendedBuilding,
    period: Period,
    as_built: list[Reading],
    without: Collection[str] = (),
    *,
    perfect: bool = False,
) -> Score:
    week = as_built[period.first :][: 7 * STEPS_PER_DAY]
    building = Building(http, "attended", build_document(site, week, without))
    bms_class = OrdinaryBms if "occupancy_forecast" in without else AttendedBms
    bms = (PerfectBms if perfect else bms_class)(building, site, as_built, period.first)
    return site.compute_score(period.run_scored_days(site, bms))


def run_comparison(options: argparse.Namespace, case: tuple[str, str, str]) -> Comparison:
    kind, city, season = case
    site = AttendedBuilding(kind, city)
    period = Period(SEASONS.get(season) or date.fromisoformat(season), DAY_COUNT)
    as_built = period.run(site, DAY_COUNT + 3)
    with run_service() as http:
        score = score_service(
            http, site, period, as_built, options.without, perfect=options.perfect
        )
    untuned, tuned = score_baselines(site, period, as_built)
    return Comparison(untuned, tuned, score)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--buildings", nargs="+", choices=KINDS, default=list(KINDS))
    add("--cities", nargs="+", help="by default, four for the office and two for the school")
    add("--seasons", nargs="+", default=list(SEASONS), help="or dates to start on")
    add("--without", nargs="+", choices=MEASURES, default=[], help="measures to leave out")
    add("--perfect", action="store_true", help="exact sensors and forecasts")
    add("--jobs", type=int, default=2, help="how many weeks run at a time")
    options, report, savings = parser.parse_args(), Report(), []
    cases = [
        (kind, city, season)
        for kind in options.buildings
        for city, season in product(options.cities or CITIES[kind], options.seasons)
    ]
    columns = ("Building", "City", "Season", "Tuned rules", "zoneflow", "Saving", *TOLERANCES)
    report.start_table("Bills, then each figure for the untuned rules and zoneflow", *columns)
    with ProcessPoolExecutor(options.jobs, max_tasks_per_child=1) as pool:
        results = pool.map(partial(run_comparison, options), cases)
        for case, result in zip(cases, results, strict=True):
            untuned, tuned, service = result
            report.add_row(
                *case,
                *(f"{score['bill']:,.0f}" for score in (tuned, service)),
                f"{result.saving:.1%}",
                *(f"{untuned[key]:.2f}, {service[key]:.2f}" for key in TOLERANCES),
                met=result.meets_targets,
            )
            savings.append(result.saving)
    mean = fmean(savings)
    report.add_row("**Mean**", "", "", "", "", f"{mean:.1%}", met=mean >= MIN_MEAN_SAVING)
    return report.get_exit_status()


if __name__ == "__main__":
    sys.exit(main())
