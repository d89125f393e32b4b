"""Grade each zone's fit and the building's, and name the next step."""

from collections import Counter
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from building_models.arrays import Array, Mask
from building_models.documents.defaults import OCCUPIED_C
from building_models.messages import describe_parts

type Json = dict[str, Any]

# Errors as shares of the occupied band's width. At a quarter, a room that is aimed at the middle
# stays in its band 95% of the time; at a half, it is outside for a third of the time.
_MAX_GOOD_ERROR, _MAX_USABLE_ERROR = 1 / 4, 1 / 2
_MAX_INFORMATIVE_ERROR = 2 / 3  # applies if the error is under _INFORMATIVE_RATIO of persistence
_INFORMATIVE_RATIO = 0.75
_SENSOR_ERROR_K = 0.5  # A zone sensor cannot rank two predictions whose errors are smaller.
_BAND_WIDTH_RANGE_K = (2.0, 4.0)  # An unusual band must not make every fit poor, or every fit good.
MIN_GOOD_DAYS = 10  # Fewer cannot hold each day type twice, or a change in the weather.
_MAX_POOR_SHARE, _MIN_GOOD_SHARE = 1 / 3, 2 / 3  # of a building's zones
_MAX_ZONE_HEAT_ERROR_PERCENT = 50
MAX_CV_RMSE_PERCENT, MAX_NMBE_PERCENT = 30, 10  # ASHRAE Guideline 14's limits for hourly data
MAX_DAILY_CV_RMSE_PERCENT = 20
_POOR_METER_FACTOR = 2.5  # times those limits
MAX_HVAC_RATIO = 1.2


class FitVerdict(StrEnum):
    """Ordered from best to worst."""

    GOOD = "good"
    USABLE = "usable"
    POOR = "poor"
    NOT_FITTED = "not_fitted"

    @property
    def rank(self) -> int:
        return list(FitVerdict).index(self)

    @property
    def uses_rules(self) -> bool:
        """Whether practical plans fall back to rules in a zone with this verdict."""
        return self.rank >= FitVerdict.POOR.rank


class Finding(NamedTuple):
    """A fault in the logs or the fit of some zones, and the best verdict that it allows."""

    zones: Mask
    max_verdict: FitVerdict
    problem: str  # a sentence, with {} for the zone names
    remedy: str

    def format_message(self, zone_ids: Sequence[str]) -> str:
        return f"{self.problem.format(describe_parts('zone', zone_ids, self.zones))} {self.remedy}"


_NO_ACTION = "Nothing needs doing."
_REPAIR = "The list of faults has its remedy."
_UNFITTED = (
    FitVerdict.NOT_FITTED,
    "Too little is logged for {}.",
    "Post its readings, and calibrate.",
)
_UNTESTED = (
    FitVerdict.POOR,
    "The fit could not be tested in {}, for lack of readings on the latest days.",
    "Restore the trends, and calibrate again.",
)
_LARGE_ERROR = (
    FitVerdict.POOR,
    "The error is too large for the comfort band in {}.",
    "Check that the temperature, airflow and reheat points are the right room's, the box's "
    "ratings, and whether other equipment heats or cools the room.",
)
_MODERATE_ERROR = (
    FitVerdict.USABLE,
    "The error is over a quarter of the comfort band in {}.",
    "Plans can use the fit. Sun and occupancy logs, and the shared walls, may improve it.",
)
_HEAT_ERROR = (
    FitVerdict.USABLE,
    f"The daily heat that the box delivers is mispredicted by over {_MAX_ZONE_HEAT_ERROR_PERCENT}% "
    "in {}.",
    "Plans can use the fit. Sun and occupancy logs may improve it.",
)
_WORSE_THAN_PERSISTENCE = (
    FitVerdict.USABLE,
    "Yesterday's temperature is a better guess than the fit in {}.",
    "Plans can use the fit. Calibrate again after two weeks in which the setpoints have moved.",
)
_FEW_DAYS = (
    FitVerdict.USABLE,
    f"The fit rests on under {MIN_GOOD_DAYS} days of readings in {{}}.",
    "Keep logging, and calibrate again with three weeks.",
)
_NO_PLANT = "Plans cost power by the document's curves. Log site_kw or electric_kw, and calibrate."


def grade_fit(
    report: Mapping[str, Any],
    band_k: Array | float = OCCUPIED_C[1] - OCCUPIED_C[0],
    days: Array | None = None,
    findings: Sequence[Finding] = (),
) -> Json:
    """Return the report with a `verdict` and a `next_step` for the building and for each zone.

    The defaults serve reports that earlier releases stored without verdicts.

    Args:
        report: A calibration's report.
        band_k: The width of each zone's occupied comfort band.
        days: For how many days each zone's signals were logged together.
        findings: Faults in the logs and the fit. Of two equally severe ones, the first is reported.
    """
    zone_ids = list(report["zones"])
    logged_days = report["days_fitted"] + report["days_held_out"] if days is None else days
    band_k = np.clip(band_k, *_BAND_WIDTH_RANGE_K)
    findings = [*findings, *_check_zone_errors(report, band_k, logged_days)]
    zones = {
        name: zone | {"verdict": FitVerdict.GOOD.value, "next_step": _NO_ACTION}
        for name, zone in report["zones"].items()
    }
    ungraded, reported = np.ones(len(zone_ids), np.bool_), []
    for finding in sorted(findings, key=lambda finding: -finding.max_verdict.rank):
        if (affected := finding.zones & ungraded).any():
            step = f"{finding.problem.format('this zone')} {finding.remedy}"
            for index in np.flatnonzero(affected):
                zones[zone_ids[index]] |= {"verdict": finding.max_verdict.value, "next_step": step}
            reported.append(finding._replace(zones=affected))
            ungraded &= ~affected
    counts = Counter(zone["verdict"] for zone in zones.values())
    grades = [_grade_zones(zone_ids, reported), *check_energy(report)]
    if not any(
        "fan_linear_share" in row or "cooling_cop" in row for row in report["air_handlers"].values()
    ):
        grades.append((FitVerdict.USABLE, _NO_PLANT))
    verdict, next_step = max(grades, key=lambda grade: grade[0].rank)
    return {
        "verdict": verdict.value,
        "next_step": next_step,
        "zones_by_verdict": {verdict.value: counts[verdict] for verdict in FitVerdict},
        **report,
        "zones": zones,
    }


def downgrade_faulty_zones(report: Json, titles_by_zone: Mapping[str, str]) -> Json:
    """Return a graded `report` in which no zone with an open fault is good, and each names it."""
    zones = dict(report["zones"])
    faulty = [name for name in zones if name in titles_by_zone]
    for name in faulty:
        if (verdict := FitVerdict(zones[name]["verdict"])) != FitVerdict.NOT_FITTED:
            step = f"A fault is open: {titles_by_zone[name].lower()}. {_REPAIR}"
            verdict = FitVerdict.USABLE if verdict == FitVerdict.GOOD else verdict
            zones[name] = zones[name] | {"verdict": verdict.value, "next_step": step}
    counts = Counter(zone["verdict"] for zone in zones.values())
    changes: Json = {"zones": zones, "zones_by_verdict": {v.value: counts[v] for v in FitVerdict}}
    if faulty and report["verdict"] == FitVerdict.GOOD:
        is_good = counts[FitVerdict.GOOD] >= _MIN_GOOD_SHARE * len(zones)
        changes["verdict"] = (FitVerdict.GOOD if is_good else FitVerdict.USABLE).value
        changes["next_step"] = f"A fault is open in {describe_parts('zone', faulty)}. {_REPAIR}"
    return report | changes


def _check_zone_errors(report: Mapping[str, Any], band_k: Array, days: Array) -> list[Finding]:
    zones = report["zones"].values()
    error_k, persistence_k = (
        np.array([zone["day_ahead_error_k"][model] for zone in zones], np.float64)
        for model in ("fit", "same_as_yesterday")
    )
    heat_error = np.array([zone.get("daily_heat_error_percent") for zone in zones], np.float64)
    is_informative = error_k <= _INFORMATIVE_RATIO * persistence_k
    max_error = np.where(is_informative, _MAX_INFORMATIVE_ERROR, _MAX_USABLE_ERROR)
    return [
        Finding(np.array([zone["thermal"] is None for zone in zones]), *_UNFITTED),
        Finding(np.isnan(error_k), *_UNTESTED),
        Finding(error_k > band_k * max_error, *_LARGE_ERROR),
        Finding(np.broadcast_to(days < MIN_GOOD_DAYS, len(zones)), *_FEW_DAYS),
        Finding(error_k > band_k * _MAX_GOOD_ERROR, *_MODERATE_ERROR),
        Finding(heat_error > _MAX_ZONE_HEAT_ERROR_PERCENT, *_HEAT_ERROR),
        Finding(error_k > np.maximum(persistence_k, _SENSOR_ERROR_K), *_WORSE_THAN_PERSISTENCE),
    ]


def _grade_zones(zone_ids: Sequence[str], findings: Sequence[Finding]) -> tuple[FitVerdict, str]:
    """Each zone is in at most one finding. The next step is that of the commonest severe one."""
    severe = [finding for finding in findings if finding.max_verdict.uses_rules]
    poor_count, flawed_count = (sum(f.zones.sum() for f in group) for group in (severe, findings))
    if not severe and len(zone_ids) - flawed_count >= _MIN_GOOD_SHARE * len(zone_ids):
        return FitVerdict.GOOD, _NO_ACTION
    verdict = FitVerdict.POOR if poor_count > _MAX_POOR_SHARE * len(zone_ids) else FitVerdict.USABLE
    commonest = max(severe or findings, key=lambda finding: finding.zones.sum())
    return verdict, commonest.format_message(zone_ids)


def check_energy(report: Mapping[str, Any]) -> list[tuple[FitVerdict, str]]:
    """Return the meter and plant faults that limit the building's verdict, with their messages."""
    grades = []
    for name, meter in report.get("meters", {}).items():
        if not meter["graded"]:
            continue
        if meter["hvac_ratio"] > MAX_HVAC_RATIO:
            message = (
                f"{name} moves {meter['hvac_ratio']:.1f} times as much as these zones' HVAC could, "
                "so it probably serves more. Add the other zones, log a submeter, or correct the "
                "boxes' reheat_max_kw and the air handlers' ratings."
            )
            grades.append((FitVerdict.USABLE, message))
        cv_rmse, nmbe = meter["fit"]["cv_rmse_percent"], meter["fit"]["nmbe_percent"]
        if cv_rmse > MAX_CV_RMSE_PERCENT or abs(nmbe) > MAX_NMBE_PERCENT:
            # A boiler burns in bursts, so its hourly error is large even where its days are right.
            if name == "gas_kw" and (daily := meter["fit"]["daily_cv_rmse_percent"]) is not None:
                excess = min(cv_rmse / MAX_CV_RMSE_PERCENT, daily / MAX_DAILY_CV_RMSE_PERCENT)
            else:
                excess = cv_rmse / MAX_CV_RMSE_PERCENT
            excess = max(excess, abs(nmbe) / MAX_NMBE_PERCENT)
            message = (
                f"On the held-out days, the model misses {name} with a CV(RMSE) of {cv_rmse:.0f}% "
                f"and an NMBE of {nmbe:.0f}%; the limits are {MAX_CV_RMSE_PERCENT}% and "
                f"{MAX_NMBE_PERCENT}%. Check what the meter serves, its unit and its time zone, "
                "and the outdoor air and fuels in the building document."
            )
            grades.append(
                (FitVerdict.POOR if excess > _POOR_METER_FACTOR else FitVerdict.USABLE, message)
            )
    if fields := report.get("plant_at_bound"):
        message = (
            f"The meters imply an implausible {' and '.join(fields)}, so the document's value is "
            "kept. Check the meter's unit and what it serves, and the air handlers' ratings."
        )
        grades.append((FitVerdict.USABLE, message))
    for fuel in report.get("unmetered_fuels", []):
        meters = "gas_kw" if fuel == "gas" else "site_kw or electric_kw"
        message = f"No meter checks the modelled {fuel} on the latest days. Log {meters}."
        grades.append((FitVerdict.USABLE, message))
    return grades
