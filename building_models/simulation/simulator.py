"""Simulates a building and a BMS whose zone loops follow setpoints."""

from collections.abc import Callable, Iterator
from datetime import datetime

import numpy as np

from building_models.accounting.paired_simulation import Commands, Scenario, ThermalState
from building_models.control.plan import group_by_id
from building_models.control.setpoints import Setpoints
from building_models.documents import Building, Forecasts
from building_models.documents.base import Json
from building_models.forecasts.posted import ForecastSeries, SeriesKey, read_forecasts
from building_models.measurements.readings import Reading
from building_models.site.site import Site, resolve
from building_models.times import Grid, floor_time, format_iso
from building_models.timeseries import Series

_DECIMALS = {"flow_kg_s": 4, "reheat_kw": 4, "electric_kw": 3, "gas_kw": 3}  # The rest have 2.
_AVERAGED_FIELDS = ("flow_kg_s", "reheat_kw", "supply_temp_c", "electric_kw", "gas_kw")


class Simulation:
    """Simulates `site` from `time`, with `actuals` as the true weather and occupancy.

    With `applies_flows`, the BMS applies the commanded flow and reheat, with no zone loops.
    """

    def __init__(
        self, site: Site, actuals: ForecastSeries, time: datetime, *, applies_flows: bool = False
    ) -> None:
        self._applies_flows = applies_flows
        self._site, self._actuals, self.time = site, actuals, time
        self._state: ThermalState = (site.use.occupied_c.mean(axis=1),) * 2

    def get_reading(self) -> Reading:
        """Return the current temperatures and occupancy."""
        return self._build_reading(self._build_scenario(self.time), {})

    def advance(self, commanded: Setpoints | None, until: datetime) -> Reading:
        """Follow the setpoints, or with none, the comfort band at the design supply temperature.

        Returns the reading at `until`, with the mean flows and powers since the last.
        """
        if until <= self.time:
            raise ValueError(f"The simulation is at {format_iso(self.time)} already.")
        scenario = self._build_scenario(until)
        grid = scenario.grid
        edges_s = np.append(grid.starts_s, grid.end_s).clip(
            self.time.timestamp(), until.timestamp()
        )
        steps = np.flatnonzero(durations_s := np.diff(edges_s))
        polls = [commanded] * len(steps) if commanded else [scenario.compute_setpoints(steps)]
        commands = Commands.from_setpoints(polls, applies_flows=self._applies_flows)
        run = scenario.simulate_commands(commands, self._state, steps, durations_s[steps])
        self.time, self._state = until, run.get_state()
        weights = durations_s[steps] / durations_s.sum()
        return self._build_reading(
            scenario, {n: getattr(run, n) @ weights for n in _AVERAGED_FIELDS}
        )

    def replay(self, sequences: Callable[[Commands], Commands], grid: Grid) -> Iterator[Reading]:
        """Yield the readings of `grid`, which starts now. `sequences` changes the thermostats'."""
        scenario = self._build_scenario(grid.get_step_start(grid.steps))
        middles_s = grid.starts_s + grid.step_s / 2 - scenario.grid.start_s
        steps = (middles_s // scenario.grid.step_s).astype(np.int64)
        commands = sequences(Commands.from_setpoints([scenario.compute_setpoints(steps)]))
        run = scenario.simulate_commands(
            commands, self._state, steps, np.full(grid.steps, grid.step_s)
        )
        for step in range(grid.steps):
            self.time, self._state = grid.get_step_start(step + 1), run.get_state(step)
            yield self._build_reading(
                scenario, {n: getattr(run, n)[..., step].copy() for n in _AVERAGED_FIELDS}
            )

    def _build_scenario(self, until: datetime) -> Scenario:
        """Return the conditions from the current step to the one that contains `until`."""
        step = self._site.step
        grid = Grid.from_time(self.time, step, (until - floor_time(self.time, step)) // step + 1)
        return Scenario.from_series(self._site, self._actuals, grid)

    def _build_reading(self, scenario: Scenario, means: Json) -> Reading:
        step = int((self.time.timestamp() - scenario.grid.start_s) // scenario.grid.step_s)
        meters = {"outdoor_temp_c": float(scenario.exposure.outdoor_temp_c[step])}
        zones = {"temp_c": self._state[0].copy(), "occupancy": scenario.people[:, step]}
        if means:
            meters |= {name: float(means[name]) for name in ("electric_kw", "gas_kw")}
            zones |= {name: means[name] for name in ("flow_kg_s", "reheat_kw")}
        air_handlers = {"supply_temp_c": means["supply_temp_c"]} if means else {}
        return Reading(self.time, meters, zones, air_handlers)


class SimulatedBuilding:
    """A simulation that takes and gives the documents of the HTTP API."""

    def __init__(self, building: Json, forecasts: Json, now: datetime) -> None:
        self._site = resolve(Building.model_validate(building))
        self._actuals: dict[SeriesKey, Series] = {}
        self._simulation = Simulation(self._site, self._actuals, now)
        self.add_forecasts(forecasts)

    @property
    def time(self) -> datetime:
        return self._simulation.time

    def add_forecasts(self, forecasts: Json) -> None:
        for key, series in read_forecasts(self._site, Forecasts.model_validate(forecasts)).items():
            self._actuals[key] = self._actuals.get(key, Series.create_empty()).merge_newer(series)

    def get_measurement(self) -> Json:
        """Return the current temperatures and occupancy."""
        return self._serialize_reading(self._simulation.get_reading())

    def advance(self, setpoints: Json | None, until: datetime) -> Json:
        """Follow a setpoints document, or without an active one, the building's own schedule.

        Returns the measurement at `until`, with the mean flows and powers since the last.
        """
        is_active = setpoints and setpoints.get("active", True)
        commanded = parse_setpoints(self._site, setpoints) if setpoints and is_active else None
        return self._serialize_reading(self._simulation.advance(commanded, until))

    def _serialize_reading(self, reading: Reading) -> Json:
        site = self._site
        zones = {
            name: values.round(_DECIMALS.get(name, 2)) for name, values in reading.zones.items()
        }
        document = {
            "time": format_iso(reading.time),
            **{
                name: round(value, _DECIMALS.get(name, 2)) for name, value in reading.meters.items()
            },
            "zones": group_by_id(site.zone_ids, zones),
        }
        if reading.supply_temp_c is not None:
            supply = {"supply_temp_c": reading.supply_temp_c.round(2)}
            document["air_handlers"] = group_by_id(site.handler_ids, supply)
        return document


def parse_setpoints(site: Site, poll: Json) -> Setpoints:
    zones = [poll["zones"][name] for name in site.zone_ids]
    handlers = [poll["air_handlers"][name] for name in site.handler_ids]
    fields = ("heating_setpoint_c", "cooling_setpoint_c", "min_flow_kg_s")
    return Setpoints(
        {field: np.array([zone[field] for zone in zones], np.float64) for field in fields},
        np.array([handler["supply_temp_c"] for handler in handlers], np.float64),
        outdoor_air_kg_s=np.array([handler.get("outdoor_air_kg_s") for handler in handlers], float),
        duct_pressure_pa=np.array([handler.get("duct_pressure_pa") for handler in handlers], float),
    )
