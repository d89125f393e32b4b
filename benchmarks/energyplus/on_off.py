"""Compares an on/off trial's estimate with the true saving from a full run of each controller."""

from datetime import date
from statistics import fmean

import httpx

from benchmarks.client import Building, Json
from benchmarks.energyplus.closed_loop import Period
from benchmarks.energyplus.ordinary import OrdinaryBuilding
from benchmarks.energyplus.ordinary_bms import SEASONS, OrdinaryBms, build_document
from benchmarks.energyplus.plant import STEP, STEP_H, STEPS_PER_DAY, Commands, Reading
from benchmarks.energyplus.tariff import get_electricity_price
from benchmarks.report import Report
from benchmarks.service import run_service

SEED, DAYS = 1, 84
FIGURES = {"energy_cost": "Energy cost", "energy_kwh": "Energy, kWh", "peak_kw": "Daily peak, kW"}


class TrialBms(OrdinaryBms[OrdinaryBuilding]):
    """Starts a trial at the takeover, and runs as built while the poll's `active` is false."""

    _on: set[str] | None = None

    def __call__(self, now: Reading) -> Commands:
        index = (now.time - self.as_built[0].time) // STEP
        self.post_inputs(now, index)
        if self._on is None:
            self.building.call("PUT", "/mode", json={"mode": "trial", "seed": SEED})
            schedule = self.building.call("GET", "/trial?days=366")["items"]
            self._on = {day["date"] for day in schedule if day["on"]}
        # No plan is applied on the BMS's days, so four plans a day suffice for the estimator.
        if (
            now.time.date().isoformat() in self._on
            or (index - self.first) % (STEPS_PER_DAY // 4) == 0
        ):
            self.building.call("POST", "/plans")
        return self.poll_commands()


def run_comparison(report: Report, kind: str, city: str, season: str, days: int) -> None:
    site = OrdinaryBuilding(kind, city)
    period = Period(SEASONS.get(season) or date.fromisoformat(season), days)
    as_built = period.run(site, max(days, 7) + 2)
    with run_service() as http:
        mpc = period.run(site, days, connect_bms(OrdinaryBms, http, site, period, as_built))
        savings = run_trial(http, site, period, as_built)
    print_savings_table(
        report,
        f"{kind}, {city}, {season}",
        savings,
        *(compute_daily_totals(period, log) for log in (as_built, mpc)),
    )


def connect_bms(
    bms: type[OrdinaryBms[OrdinaryBuilding]],
    http: httpx.Client,
    site: OrdinaryBuilding,
    period: Period,
    as_built: list[Reading],
) -> OrdinaryBms[OrdinaryBuilding]:
    document = build_document(site, as_built[period.first : period.first + 7 * STEPS_PER_DAY])
    return bms(Building(http, "on-off", document), site, as_built, period.first)


def run_trial(
    http: httpx.Client, site: OrdinaryBuilding, period: Period, as_built: list[Reading]
) -> Json:
    """Run the trial and return the final `GET /savings` response."""
    bms = connect_bms(TrialBms, http, site, period, as_built)
    log = period.run(site, period.days, bms)
    bms.post_inputs(log[-1], len(log) - 1)  # It ends the last day.
    for _ in range(period.days + 1):  # Each request computes at least one more day.
        savings: Json = bms.building.call("GET", "/savings")
        if savings["verdict"] != "pending":
            return savings
    raise RuntimeError(f"GET /savings is still pending: {savings}")


def compute_daily_totals(period: Period, log: list[Reading]) -> list[dict[str, float]]:
    """Return daily totals at the site's electricity meter, the only one that the BMS has."""
    days = []
    for day in range(period.days):
        start = period.first + 1 + day * STEPS_PER_DAY
        kw = {r.time - STEP: r.extra["site"] / 1000 for r in log[start : start + STEPS_PER_DAY]}
        cost = STEP_H * sum(get_electricity_price(time) * power_kw for time, power_kw in kw.items())
        kwh = STEP_H * sum(kw.values())
        days.append({"energy_cost": cost, "energy_kwh": kwh, "peak_kw": max(kw.values())})
    return days


def print_savings_table(
    report: Report,
    title: str,
    savings: Json,
    as_built: list[dict[str, float]],
    mpc: list[dict[str, float]],
) -> None:
    """No row counts as a miss, because one 90% interval in ten excludes the true value."""
    report.start_table(
        title, "A day's", "As built", "True saving", "Trial's saving", "90% interval"
    )
    for name, label in FIGURES.items():
        baseline, estimate = fmean(day[name] for day in as_built), savings[name]
        true_saving = baseline - fmean(day[name] for day in mpc)
        cells = ["too few days", ""]
        if estimate["saving"] is not None:
            cells = [
                f"{estimate['saving']:.1f}",
                f"{estimate['low']:.1f} to {estimate['high']:.1f}",
            ]
        report.add_row(label, f"{baseline:,.1f}", f"{true_saving:.1f}", *cells)
    print(f"\n{savings['days_on']} days on and {savings['days_off']} off. {savings['summary']}")
    print(f"Comfort: {savings['comfort']}")
