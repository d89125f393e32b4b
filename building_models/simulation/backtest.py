"""Runs a building's own model twice over the same days: under plans, and under thermostats."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from building_models.accounting.paired_simulation import Commands, PairedSimulation, Scenario
from building_models.accounting.simulated_bill import BillingTerms
from building_models.estimation.kalman import AIR, MASS, PERSISTENT
from building_models.estimation.state import State
from building_models.forecasts.posted import ForecastSeries, list_band_warnings
from building_models.messages import encode_warnings
from building_models.planning.controller import StepInputs, StepResult, run_control_step
from building_models.planning.cost_terms import PEAK_HISTORY_DAYS
from building_models.site.site import Site
from building_models.tariffs.demand import WindowPeaks
from building_models.thermal.comfort_and_ventilation import list_unsafe_band_warnings
from building_models.times import Grid, format_iso
from solver.planning import Settings

BASIS = (
    "This is a model's estimate, not a measurement: the building is taken to behave exactly as "
    "its model, and every forecast to come true."
)
PLAN_INTERVAL = timedelta(hours=12)  # With perfect forecasts, more plans only take longer.
_WARM_UP_DAYS = 2
_MAX_PRACTICAL_ITERATIONS = 300  # a pass; more changes the saving by under half a point
_DAY = timedelta(days=1)


def backtest(
    site: Site,
    posted: ForecastSeries,
    span: tuple[datetime, datetime],
    progress: Callable[[float], None] = lambda _: None,
) -> dict[str, Any]:
    """Run a building's model under zoneflow and under plain thermostats, and bill both.

    Args:
        site: The building, from `resolve` or `calibrated`.
        posted: Its prices, weather and occupancy, from `read_forecasts`. All of it comes true.
        span: The start and the end, each with a time zone.
        progress: Called after each plan with the share that is done, from 0 to 1.

    Returns:
        JSON values. "plan" and "thermostat" each hold a cost in the tariff's currency, energy in
        kWh, a peak in kW and discomfort in kelvin-hours. "saving" is the difference in cost.
    """
    start, end = span
    grid = Grid.from_time(start, site.step, max(round((end - start) / site.step), 1))
    scenario = Scenario.from_series(site, posted, grid)
    # The first day is repeated under thermostats, so that neither run has free stored heat.
    first_day = Scenario.from_series(site, posted, replace(grid, steps=_DAY // site.step))
    warm_up, state = _poll_thermostats(first_day), (site.use.occupied_c.mean(axis=1),) * 2
    for _ in range(_WARM_UP_DAYS):
        state = first_day.simulate_commands(warm_up, state).get_state()
    terms = BillingTerms(site, posted, grid)
    pair = PairedSimulation(
        scenario=scenario, terms=terms, baseline=_poll_thermostats(scenario), start=state
    )
    planned = pair.simulate_commands(simulate_plans(pair, posted, 0, progress))
    totals = {
        "plan": pair.compute_totals(planned),
        "thermostat": pair.compute_totals(pair.baseline_run),
    }
    return {
        "basis": BASIS,
        "start": format_iso(grid.get_step_start(0)),
        "end": format_iso(grid.get_step_start(grid.steps)),
        **totals,
        "saving": compute_saving(*(result["cost"]["total"] for result in totals.values())),
        **encode_warnings(
            terms.warnings + list_unsafe_band_warnings(site) + list_band_warnings(site, posted)
        ),
    }


def _poll_thermostats(scenario: Scenario) -> Commands:
    return Commands.from_setpoints([scenario.compute_setpoints()])


def compute_saving(cost: float, baseline_cost: float) -> dict[str, float | None]:
    share = round(1 - cost / baseline_cost, 6) if baseline_cost > 0 else None
    return {"cost": round(baseline_cost - cost, 6), "share": share}


def simulate_plans(
    pair: PairedSimulation,
    posted: ForecastSeries,
    takeover_step: int,
    progress: Callable[[float], None],
) -> Commands:
    """Return the baseline's commands until `takeover_step`, and then those of zoneflow's polls.

    Each plan starts from the simulated temperatures, and from the last day's unexplained gain.
    """
    scenario, site, grid = pair.scenario, pair.scenario.site, pair.scenario.grid
    commands, electric_kw = Commands._make(map(np.array, pair.baseline)), np.zeros(grid.steps)
    temps_c = pair.baseline_run.get_state(takeover_step - 1) if takeover_step else pair.start
    unexplained_kw = np.broadcast_to(scenario.unexplained_kw, scenario.people.shape)
    settings = (
        Settings(max_iterations=_MAX_PRACTICAL_ITERATIONS) if site.is_practical else Settings()
    )
    last: StepResult | None = None
    daily_peaks_kw: dict[date, WindowPeaks] = {}
    # Follow at most half of each plan, to avoid its end-of-horizon effects.
    steps_per_plan = max(min(PLAN_INTERVAL // site.step, site.building.steps // 2), 1)
    for first in range(takeover_step, grid.steps, steps_per_plan):
        now, stop = grid.get_step_start(first), min(first + steps_per_plan, grid.steps)
        state = replace(State.create_initial(site, now), follows_run=1.0)
        state.sensors.occupied[:] = np.where(
            scenario.has_sensor, scenario.people[:, first] > 0, np.nan
        )
        state.sensors.occupied_at_s[:] = now.timestamp()
        estimate, last_day = state.kalman_estimate.mean, max(first - _DAY // site.step, 0)
        estimate[:, AIR], estimate[:, MASS] = temps_c
        estimate[:, PERSISTENT] = unexplained_kw[:, last_day : max(first, 1)].mean(axis=1)
        today = now.astimezone(site.timezone).date()
        week_kw = [
            kw for day, kw in daily_peaks_kw.items() if 0 < (today - day).days <= PEAK_HISTORY_DAYS
        ]
        # A peak before the billed steps is not free, since the bill does not have it.
        metered = slice(pair.first_step if first >= pair.first_step else takeover_step, first)
        inputs = StepInputs(
            site=site,
            now=now,
            posted=posted,
            readings=(),
            peaks=pair.terms.compute_peaks(electric_kw, metered).replace_daily_peaks(week_kw),
            has_daily_peak=today in daily_peaks_kw,
            last_state=state,
            previous=last and last.plan,
            iterate=last and last.solution.warm_start,
        )
        last = run_control_step(inputs, settings)
        if last.daily_peaks_kw is not None:
            daily_peaks_kw[today] = last.daily_peaks_kw
        polls = scenario.compute_setpoints(slice(first, stop), last.plan)
        followed = Commands.from_setpoints([polls])
        run = scenario.simulate_commands(followed, temps_c, slice(first, stop))
        temps_c, electric_kw[first:stop] = run.get_state(), run.electric_kw
        for series, values in zip(commands, followed, strict=True):
            series[:, first:stop] = values
        progress((stop - takeover_step) / (grid.steps - takeover_step))
    return commands
