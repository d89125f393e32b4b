"""Runs a building's model under two controls, in the same conditions and from the same state.

The back-test, the expected saving and the reports' estimated saving differ only in their commands.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from building_models.accounting.simulated_bill import BillingTerms
from building_models.arrays import Array, Indices, Mask
from building_models.control.overrides import NO_CONTROLS, Controls
from building_models.control.plan import Plan
from building_models.control.setpoints import (
    OPTIONAL_HANDLER_FIELDS,
    Setpoints,
    compute_setpoint_series,
)
from building_models.forecasts.filling import FilledForecasts, forecast_occupancy
from building_models.forecasts.posted import ForecastSeries
from building_models.site.calendar import compute_schedule_fractions
from building_models.site.site import Site
from building_models.thermal.comfort_and_ventilation import (
    ZoneRequirements,
    build_exposure,
    compute_band_deviation_k,
    compute_max_supply_c,
    compute_zone_requirements,
)
from building_models.thermal.heat_balance import (
    GainInputs,
    ZoneInputs,
    compute_gains_kw,
    integrate_heat_balance,
)
from building_models.thermal.hvac_power import (
    Operation,
    compute_electric_kw,
    compute_gas_kw,
    compute_loads,
)
from building_models.thermal.presence import IndoorAir
from building_models.times import Grid

type Steps = slice | Indices
type ThermalState = tuple[Array, Array]  # each zone's air and mass temperatures

ALL_STEPS = slice(None)
HANDLER_COMMANDS = ("supply_temp_c", "outdoor_air_kg_s", "duct_pressure_pa")


class Commands(NamedTuple):
    """What the BMS controls to. Arrays are (zones, steps), but for HANDLER_COMMANDS."""

    heating_setpoint_c: Array
    cooling_setpoint_c: Array
    min_flow_kg_s: Array
    flow_kg_s: Array  # these two: NaN leaves them to the zone's loop
    reheat_kw: Array
    supply_temp_c: Array
    outdoor_air_kg_s: Array  # NaN leaves it to the BMS
    duct_pressure_pa: Array  # NaN is the modelled reset; see `get_fan_curve`

    @classmethod
    def from_setpoints(cls, steps: Sequence[Setpoints], *, applies_flows: bool = False) -> Commands:
        """With `applies_flows`, the polled airflow and reheat replace the zone loops."""
        zones = {name: _join_steps([s.zones[name] for s in steps]) for name in cls._fields[:3]}
        for name in ("flow_kg_s", "reheat_kw"):
            zones[name] = np.full_like(zones["min_flow_kg_s"], np.nan)
            if applies_flows:
                zones[name] = _join_steps([setpoints.zones[name] for setpoints in steps])
        return cls(
            **zones,
            supply_temp_c=_join_steps([setpoints.supply_temp_c for setpoints in steps]),
            **{
                name: _join_steps([setpoints.get_optional(name) for setpoints in steps])
                for name in OPTIONAL_HANDLER_FIELDS
            },
        )


def _join_steps(parts: Sequence[Array]) -> Array:
    """Equivalent to `np.column_stack`, and three times as fast for many single steps."""
    return np.hstack(parts) if parts[0].ndim > 1 else np.array(parts).T.copy()


class Trajectory(NamedTuple):
    """The last axis is steps. Temperatures are at each step's end, and the rest are its means."""

    temp_c: Array
    mass_temp_c: Array
    flow_kg_s: Array
    reheat_kw: Array
    supply_temp_c: Array
    electric_kw: Array
    gas_kw: Array

    def get_state(self, step: int = -1) -> ThermalState:
        return self.temp_c[:, step], self.mass_temp_c[:, step]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A building with its true weather and occupancy on `grid`. Arrays end in steps."""

    site: Site
    grid: Grid
    exposure: GainInputs
    dew_point_c: Array
    people: Array
    has_sensor: Mask | bool  # (zones,): of occupancy, which gives a head count its margin
    ventilated: Mask  # the zones for which the BMS opens the outdoor air damper
    requirements: ZoneRequirements
    warmest_c: Array
    unexplained_kw: Array | float = 0.0  # a gain that the zones get and plans do not foresee
    # (2, steps): the electricity and gas of metered HVAC that the document lacks, in both runs
    undocumented_kw: Array | None = None

    @classmethod
    def from_series(
        cls, site: Site, actuals: ForecastSeries, grid: Grid, has_sensor: Mask | bool = False
    ) -> Scenario:
        weather = FilledForecasts(site, actuals, grid).compute_weather()
        people, _ = forecast_occupancy(site, actuals, grid)
        use, holidays = site.use, site.building.holidays
        hours = compute_schedule_fractions(use.schedules, grid, site.timezone, holidays) > 0
        # Only the existence of a sensor matters here, since `actuals` holds what it sensed.
        unknown = np.full(len(people), np.nan)
        indoors = IndoorAir(
            unknown, unknown, occupied=np.where(has_sensor, people[:, 0] > 0, np.nan)
        )
        return cls(
            site=site,
            has_sensor=has_sensor,
            grid=grid,
            exposure=build_exposure(site, actuals, grid, weather, people),
            dew_point_c=np.minimum(weather.dew_point_c, weather.outdoor_temp_c),
            people=people,
            ventilated=(people > 0) | hours[use.schedule] & use.has_own_schedule[:, None],
            requirements=compute_zone_requirements(
                site, actuals, grid, people, indoors if np.any(has_sensor) else None
            ),
            warmest_c=compute_max_supply_c(site, weather),
        )

    @cached_property
    def _gains_kw(self) -> tuple[Array, Array]:
        air_kw, mass_kw = compute_gains_kw(self.site.thermal, self.exposure)
        return air_kw + self.unexplained_kw, mass_kw

    def compute_setpoints(
        self, steps: Steps = ALL_STEPS, plan: Plan | None = None, controls: Controls = NO_CONTROLS
    ) -> Setpoints:
        """Return a column for each step's middle. With no `plan`, thermostats act."""
        indices, site = np.arange(self.grid.steps)[steps], self.site
        times = indices, self.grid.starts_s[indices] + self.grid.step_s / 2
        series = compute_setpoint_series(
            site, self.requirements, times, self.warmest_c[:, indices], plan, controls
        )
        reference_pa = np.repeat(site.plant.fan_reference_pa[:, None], len(indices), axis=1)
        return series if plan else replace(series, duct_pressure_pa=reference_pa)

    def build_drive(self, commands: Commands, steps: Steps = ALL_STEPS) -> ZoneInputs:
        gain_kw, mass_gain_kw = self._gains_kw
        return ZoneInputs(
            outdoor_temp_c=self.exposure.outdoor_temp_c[steps],
            gain_kw=gain_kw[:, steps],
            mass_gain_kw=mass_gain_kw[:, steps],
            supply_temp_c=commands.supply_temp_c[self.site.boxes.handler],
            **dict(zip(commands._fields[:5], commands, strict=False)),
        )

    def simulate_commands(
        self,
        commands: Commands,
        start: ThermalState,
        steps: Steps = ALL_STEPS,
        durations_s: Array | None = None,
    ) -> Trajectory:
        """`commands` has a column for each of `steps`. `durations_s` defaults to whole steps."""
        site, drive = self.site, self.build_drive(commands, steps)
        seconds = self.grid.step_s if durations_s is None else durations_s
        zones = integrate_heat_balance(site, start, drive, seconds)
        operation = Operation(
            zones.temp_c,
            zones.flow_kg_s,
            zones.reheat_kw,
            self.ventilated[:, steps].astype(np.float64),
            commands.supply_temp_c,
            self.exposure.outdoor_temp_c[steps],
            self.dew_point_c[steps],
            commands.outdoor_air_kg_s,
            commands.duct_pressure_pa,
        )
        loads = compute_loads(site, operation)
        powers_kw = np.array(
            [compute_electric_kw(site.plant, loads), compute_gas_kw(site.plant, loads)]
        )
        if self.undocumented_kw is not None:
            powers_kw += self.undocumented_kw[:, steps]
        return Trajectory(*zones, commands.supply_temp_c, *powers_kw)


@dataclass(frozen=True, kw_only=True)
class PairedSimulation:
    """Compares commands with `baseline`. Steps before `first_step` are an unbilled warm-up."""

    scenario: Scenario
    terms: BillingTerms  # on the scenario's grid
    baseline: Commands
    start: ThermalState
    first_step: int = 0

    @cached_property
    def billed(self) -> Mask:
        return np.arange(self.scenario.grid.steps) >= self.first_step

    @cached_property
    def baseline_run(self) -> Trajectory:
        return self.simulate_commands(self.baseline)

    def simulate_commands(self, commands: Commands) -> Trajectory:
        return self.scenario.simulate_commands(commands, self.start)

    def compute_discomfort_kh(self, run: Trajectory, counted: Mask) -> float:
        """`counted` is (steps,) or (zones, steps)."""
        band = self.scenario.requirements
        deviation_k = compute_band_deviation_k(run.temp_c, band.comfort_min_c, band.comfort_max_c)
        return float(np.abs(deviation_k).sum(where=counted) * self.terms.step_h)

    def compute_totals(self, run: Trajectory) -> dict[str, Any]:
        """Return the cost, energy, peak and discomfort of the billed steps, as JSON values."""
        totals = self.terms.compute_totals(run.electric_kw, run.gas_kw, self.billed)
        return totals | {"discomfort_kh": round(self.compute_discomfort_kh(run, self.billed), 6)}
