"""Reconstructs the model's inputs over a past interval, from readings, forecasts and the plan."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import cache
from math import inf
from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, fill_nan
from building_models.control.overrides import NO_CONTROLS, Controls
from building_models.control.plan import Plan
from building_models.control.setpoints import compute_setpoint_series, get_planned_intake_kg_s
from building_models.forecasts.filling import FilledForecasts, get_occupancy_forecast
from building_models.forecasts.posted import ForecastSeries
from building_models.measurements import box_output
from building_models.measurements.readings import ReadingTable
from building_models.site.envelope import SETPOINTS
from building_models.site.site import Site
from building_models.thermal.comfort_and_ventilation import (
    build_exposure,
    compute_max_supply_c,
    compute_zone_requirements,
)
from building_models.thermal.heat_balance import GainInputs, ZoneInputs, compute_gains_kw
from building_models.times import HOUR_S, Grid, from_seconds

_RECENT_S = HOUR_S
_SUPPLY = "supply_temp_c"


class Interval(NamedTuple):
    """The inputs of a part of one step come from its setpoints and the next reading."""

    setpoints_s: float  # see `PastInputs.find_setpoint_time_s`
    reading: int


class PastInputs:
    """The inputs over `span`. `measured_people` is the occupancy measured at its start."""

    def __init__(
        self,
        site: Site,
        posted: ForecastSeries,
        span: tuple[datetime, datetime],
        plan: Plan | None,
        measured_people: Array,
        outdoor_temp_c: float,
        controls: Controls,
    ) -> None:
        self._site, self._plan, self._controls = site, plan, controls
        self.grid = grid = Grid.from_span(*span, site.step)
        self.weather = FilledForecasts(site, posted, grid).compute_weather(outdoor_temp_c)
        self.people = get_occupancy_forecast(site, posted, grid).people
        present = np.maximum(self.people, measured_people[:, None])
        self._needs = compute_zone_requirements(site, posted, grid, present)
        self._exposure = build_exposure(site, posted, grid, self.weather, self.people)
        self._warmest_c = compute_max_supply_c(site, self.weather)
        self._changes_s = [time.timestamp() for time in controls.list_change_times()]

    def get_step_start_s(self, time_s: float) -> float:
        """Return the start of the step that contains `time_s`, or else of the first step."""
        return max(time_s - time_s % self.grid.step_s, self.grid.start_s)

    def find_setpoint_time_s(self, time_s: float) -> float:
        """Return when the setpoints at `time_s` began: with its step, or a change of controls."""
        passed = bisect_right(self._changes_s, time_s)
        return max(self.get_step_start_s(time_s), self._changes_s[passed - 1] if passed else -inf)

    def split_span(self, start_s: float, end_s: float) -> Iterator[tuple[float, float]]:
        """Yield (setpoint time, seconds) for each part of the span that has the same setpoints."""
        while start_s < end_s:
            passed = bisect_right(self._changes_s, start_s)
            step_end_s = self.get_step_start_s(start_s) + self.grid.step_s
            next_s = min(end_s, step_end_s, *self._changes_s[passed : passed + 1])
            yield self.find_setpoint_time_s(start_s), next_s - start_s
            start_s = next_s

    def get_followed_plan(self, start: datetime, end: datetime) -> Plan | None:
        """Return the plan, or None if the BMS was in standby or the controls changed."""
        changes_s = self._changes_s
        has_change = bisect_right(changes_s, start.timestamp()) < bisect_left(
            changes_s, end.timestamp()
        )
        return self._plan if self._controls.is_followed_at(start) and not has_change else None

    def get_planned_intake_kg_s(self, times_s: Array) -> Array:
        """Return the intake in the second before each time, or NaN where no plan set it."""
        is_followed = [
            self.get_followed_plan(from_seconds(time_s - 1), from_seconds(time_s)) is not None
            for time_s in times_s.tolist()
        ]
        planned_kg_s = get_planned_intake_kg_s(self._site, self._plan, times_s - 1)
        return np.where(is_followed, planned_kg_s, np.nan)

    def build_drive(self, intervals: Sequence[Interval], table: ReadingTable) -> ZoneInputs:
        """Return a column for each interval: from its reading, or else forecasts and setpoints."""
        site, weather, forecast = self._site, self.weather, self._exposure
        times_s, rows = map(np.array, zip(*intervals, strict=True))
        steps, setpoints = self.grid.find_steps(times_s), self._compute_setpoints(times_s)
        get_values = cache(lambda name: table.get_valid_values(name).take(rows, 0))
        # Means cover the time since the last reading, but instantaneous values only recent steps.
        age_s = table.times_s[rows] - (self.grid.starts_s[steps] + self.grid.step_s)

        def get_recent(name: str) -> Array:
            return np.where(age_s < _RECENT_S, get_values(name).T, np.nan)

        outdoor_c = fill_nan(get_recent("outdoor_temp_c")[0], weather.outdoor_temp_c[steps])
        solar_w_m2 = fill_nan(get_values("solar_w_m2")[:, 0], weather.solar_w_m2[steps])
        people = forecast.people.take(steps, 1)
        if "occupied" in table.fields:  # A flag says whether anyone is in, but not how many.
            people = fill_nan(get_recent("occupied") * self.people.take(steps, 1), people)
        exposure = GainInputs(
            outdoor_temp_c=outdoor_c,
            solar_w_m2=np.maximum(solar_w_m2, 0.0),
            people=fill_nan(get_recent("occupancy"), people),
            extra_kw=forecast.extra_kw.take(steps, 1),
            week_hour=forecast.week_hour[steps],
            sun_knots=forecast.sun_knots.take(steps, 1),
        )
        gain_kw, mass_gain_kw = compute_gains_kw(site.thermal, exposure)
        heating_c, cooling_c, supply_c = (
            fill_nan(get_values(name).T, setpoints[name]) for name in (*SETPOINTS, _SUPPLY)
        )
        return ZoneInputs(
            outdoor_temp_c=outdoor_c,
            gain_kw=gain_kw,
            mass_gain_kw=mass_gain_kw,
            supply_temp_c=supply_c[site.boxes.handler],
            heating_setpoint_c=heating_c,
            cooling_setpoint_c=cooling_c,
            min_flow_kg_s=setpoints["min_flow_kg_s"],
            flow_kg_s=box_output.estimate_airflow_kg_s(site, get_values).T,
            reheat_kw=box_output.estimate_reheat_kw(
                site, get_values, setpoints[_SUPPLY].T, outdoor_c
            ).T,
        )

    def _compute_setpoints(self, times_s: Array) -> dict[str, Array]:
        """Return the BMS's setpoints by field. In standby it follows no plan and no controls."""
        steps = self.grid.find_steps(times_s)

        def compute_fields(plan: Plan | None, controls: Controls) -> dict[str, Array]:
            setpoints = compute_setpoint_series(
                self._site, self._needs, (steps, times_s), self._warmest_c[:, steps], plan, controls
            )
            return setpoints.zones | {_SUPPLY: setpoints.supply_temp_c}

        in_standby = np.zeros(len(times_s), np.bool_)
        for span in self._controls.standby:
            in_standby |= span.mask_times(times_s)
        if not in_standby.any():
            return compute_fields(self._plan, self._controls)
        fields = compute_fields(None, NO_CONTROLS)
        if not in_standby.all():
            for name, followed in compute_fields(self._plan, self._controls).items():
                fields[name] = np.where(in_standby, fields[name], followed)
        return fields
