"""Resamples weather, prices, other load and occupancy onto a grid, and fills what is missing."""

import math
from dataclasses import dataclass
from itertools import compress
from threading import Lock
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from building_models.arrays import Array, Mask, fill_nan, freeze_array
from building_models.documents import defaults
from building_models.documents.tariff import Tariff
from building_models.forecasts.persistence import WeeklyPattern, extend_series, repeat_pattern
from building_models.forecasts.posted import ForecastSeries
from building_models.messages import Message, describe_parts, describe_steps
from building_models.site.calendar import (
    DAY_MINUTES,
    compute_local_minutes,
    compute_schedule_fractions,
    match_dates,
)
from building_models.site.site import Site
from building_models.tariffs.energy import (
    compute_delivery_prices,
    compute_energy_prices,
    describe_missing_prices,
)
from building_models.times import HOUR_S, Grid, compute_week_seconds
from building_models.timeseries import Resampled, Series

# The learned probabilities of presence that make a zone occupied, in and out of scheduled hours.
_MIN_SCHEDULED_PRESENCE, _MIN_UNSCHEDULED_PRESENCE = 0.2, 0.5
_WEEKLY = ("price_per_kwh", "other_load_kw")
_LOOKBACK_S = HOUR_S  # A plan also needs the occupancy just before its horizon.
_MAX_CACHED_CELLS = 2**20  # zones times steps, in up to eight occupancy forecasts


@dataclass(frozen=True, kw_only=True)
class Weather:
    """One value a step."""

    outdoor_temp_c: Array
    solar_w_m2: Array
    dew_point_c: Array  # NaN where it is not posted, since air is never assumed to be dry


class FilledForecasts:
    """Resamples the building's series onto a grid, and collects a warning for each assumption."""

    def __init__(self, site: Site, posted: ForecastSeries, grid: Grid) -> None:
        self._site, self._posted, self._grid = site, posted, grid
        self.warnings: list[str] = []

    def compute_weather(self, measured_c: float = np.nan, *, is_fresh: bool = False) -> Weather:
        """`measured_c` is the outdoor sensor's last value, used where there is no forecast."""
        assumed_c = self._estimate_seasonal_temp_c() if np.isnan(measured_c) else measured_c
        posted = self._get_series("outdoor_temp_c")
        if not posted:
            source = "is assumed" if np.isnan(measured_c) else "is held from the last reading"
            self.warnings.append(Message("no_outdoor_forecast", temp_c=assumed_c, source=source))
        outdoor_c, solar_w_m2 = self._extend_series(outdoor_temp_c=assumed_c, solar_w_m2=0.0)
        if posted and is_fresh and posted.end_s <= self._grid.start_s:
            outdoor_c += measured_c - outdoor_c[0]  # An old forecast gives only the day's shape.
        return Weather(
            outdoor_temp_c=outdoor_c,
            solar_w_m2=np.maximum(solar_w_m2, 0.0),
            dew_point_c=Resampled([self._get_series("dew_point_c")], self._grid).compute_mean()[0],
        )

    def compute_prices(self, tariff: Tariff | None = None) -> Array:
        """`tariff` has its tiers resolved. The default is the building's, with tiers ignored."""
        tariff, posted = tariff or self._site.building.tariff, self._get_series("price_per_kwh")
        grid, timezone = self._grid, self._site.timezone
        if not tariff.needs_posted_prices:
            prices = compute_energy_prices(tariff, posted, grid, timezone)
        else:
            prices = self._extend_series(price_per_kwh=defaults.PRICE_PER_KWH)[0]
            prices += compute_delivery_prices(tariff, grid, timezone)
        self.warnings += describe_missing_prices(tariff, has_posted_prices=bool(posted))
        self.warnings[:] = dict.fromkeys(self.warnings)  # Tiers are priced in several calls.
        return prices

    def compute_other_load_kw(self) -> Array:
        return self._extend_series(other_load_kw=0.0)[0]

    def _estimate_seasonal_temp_c(self) -> float:
        """Return a rough mean for the latitude and date. Its error can be 10 K."""
        if (location := self._site.building.location) is None:
            return defaults.OUTDOOR_TEMP_C
        summer = np.cos(2 * np.pi * (self._grid.get_step_start(0).timetuple().tm_yday - 201) / 365)
        return float(27 - 0.0075 * location.latitude**2 + 0.27 * location.latitude * summer)

    def _get_series(self, name: str) -> Series | None:
        return self._posted.get((name, None))

    def _get_week(self, name: str) -> WeeklyPattern | None:
        building = self._site.building
        utility = building.tariff.holidays if name == "price_per_kwh" else ()
        return WeeklyPattern(building.holidays + utility) if name in _WEEKLY else None

    def _extend_series(self, **unposted: float) -> list[Array]:
        """Return each named series on the grid. The argument's value is its default."""
        grid = self._grid
        resampled = Resampled([self._get_series(name) for name in unposted], grid)
        fill = np.empty((len(unposted), grid.steps))
        for row, (name, default) in enumerate(unposted.items()):
            fill[row], covered = default, resampled.covered[row]
            if (series := self._get_series(name)) and not covered.all():
                self.warnings.append(
                    Message("series_extended", field=name, when=describe_steps(grid, ~covered))
                )
                lead = _get_lead_value(name, series, default)
                fill[row] = extend_series(
                    series, grid, self._site.timezone, self._get_week(name), lead
                )
        return list(resampled.compute_mean(fill))


def _get_lead_value(name: str, series: Series, default: float) -> float:
    """Return the value before `series` starts: the mean for a price or load, else the first."""
    if name == "solar_w_m2":
        return default
    start_s, end_s, first, _ = series.segments
    return float(np.average(first, weights=end_s - start_s) if name in _WEEKLY else first[0])


def resample_zone_series(site: Site, posted: ForecastSeries, name: str, grid: Grid) -> Resampled:
    return Resampled([posted.get((name, zone)) for zone in site.zone_ids], grid)


class Occupancy(NamedTuple):
    """The occupancy forecast on a grid. Its arrays are (zones, steps) and read-only."""

    people: Array
    usual_presence: Array  # the learned probability that anyone is in, or NaN
    is_posted: Mask
    is_scheduled: Mask
    is_scheduled_use: Mask  # for a zone with no design occupancy, such as a lobby
    is_extended: Mask  # where earlier posts are repeated

    @property
    def is_used(self) -> Mask:
        return (self.people > 0) | self.is_scheduled_use

    @property
    def presence(self) -> Array:
        """The learned probability that anyone is in; NaN if unlearned or a count is posted."""
        return np.where(self.is_posted, np.nan, self.usual_presence)


type _ZoneSeries = tuple[Series | None, ...]
_occupancy_cache: LRUCache[tuple[Site, _ZoneSeries, float], tuple[Grid, Occupancy]] = LRUCache(
    _MAX_CACHED_CELLS, lambda entry: max(entry[1].people.size, _MAX_CACHED_CELLS // 8)
)
_occupancy_lock = Lock()


def get_occupancy_forecast(site: Site, posted: ForecastSeries, grid: Grid) -> Occupancy:
    """Return the forecast, as a slice of the last one from the same inputs if that covers `grid`.

    Bands, ventilation and gains all need it. The cache's keys are immutable, so it is never stale.
    """
    rows = tuple([posted.get(("occupancy", zone)) for zone in site.zone_ids])
    with _occupancy_lock:
        entry = _occupancy_cache.get(key := (site, rows, grid.step_s))
    if entry is None or (steps := entry[0].find_slice(grid)) is None:
        extra = math.ceil(_LOOKBACK_S / grid.step_s)
        wider = Grid(grid.start_s - extra * grid.step_s, grid.step_s, extra + grid.steps)
        entry = wider, Occupancy._make(map(freeze_array, _compute_occupancy(site, rows, wider)))
        steps = slice(extra, None)
        if entry[1].people.size <= _MAX_CACHED_CELLS:
            with _occupancy_lock:
                _occupancy_cache[key] = entry
    return Occupancy._make([values[:, steps] for values in entry[1]])


def _compute_occupancy(site: Site, rows: _ZoneSeries, grid: Grid) -> Occupancy:
    use, holidays, posted = site.use, site.building.holidays, Resampled(rows, grid)
    shares = compute_schedule_fractions(use.schedules, grid, site.timezone, holidays)[use.schedule]
    fill, is_scheduled = shares * use.design_occupancy[:, None], shares > 0
    mean_people, presence = _get_learned_occupancy(site, grid)
    if (is_learned := ~np.isnan(presence)).any():
        threshold = np.where(is_scheduled, _MIN_SCHEDULED_PRESENCE, _MIN_UNSCHEDULED_PRESENCE)
        # Without a standby band, a zone keeps its occupied band throughout the scheduled hours.
        is_used = (presence >= threshold) | is_scheduled & ~use.has_standby[:, None]
        while_present = np.maximum(mean_people / np.maximum(presence, 1e-9), 1)
        fill = np.where(is_learned, is_used * while_present, fill)
    follows_posts = np.array([bool(series) for series in rows]) & ~use.has_own_schedule
    is_extended = ~posted.covered & ~is_learned & follows_posts[:, None]
    if (zones := is_extended.any(axis=1)).any():
        # An empty Sunday does not predict Monday, for which office hours are the safer default.
        week = WeeklyPattern(holidays, allows_any_day=False)
        pattern = repeat_pattern(list(compress(rows, zones)), grid, site.timezone, week)
        fill[zones] = fill_nan(np.where(is_learned[zones], np.nan, pattern), fill[zones])
    in_use = is_scheduled & ~posted.covered & (use.design_occupancy == 0)[:, None]
    people = posted.compute_mean(fill)
    return Occupancy(people, presence, posted.covered, is_scheduled, in_use, is_extended)


def find_scheduled_use(site: Site, posted: ForecastSeries, grid: Grid) -> Mask:
    return get_occupancy_forecast(site, posted, grid).is_scheduled_use


def forecast_occupancy(site: Site, posted: ForecastSeries, grid: Grid) -> tuple[Array, list[str]]:
    """Return people, shaped (zones, steps), and a warning if posted occupancy was extended.

    Where none is posted, a learned pattern gives the usual count while anyone is present.
    """
    occupancy = get_occupancy_forecast(site, posted, grid)
    if not (is_extended := occupancy.is_extended).any():
        return occupancy.people.copy(), []
    zones = describe_parts("zone", site.zone_ids, is_extended.any(axis=1))
    when = describe_steps(grid, is_extended.any(axis=0))
    return occupancy.people.copy(), [Message("occupancy_extended", zones=zones, when=when)]


def forecast_presence(site: Site, posted: ForecastSeries, grid: Grid) -> Array:
    return get_occupancy_forecast(site, posted, grid).presence


def _get_learned_occupancy(site: Site, grid: Grid) -> tuple[Array, Array]:
    """Return the mean head count and probability of presence. Holidays follow the schedule."""
    people, presence = site.learned.people_by_hour, site.learned.presence_by_hour
    if people is None or presence is None:
        unknown = np.full((len(site.zone_ids), grid.steps), np.nan)
        return unknown, unknown
    minutes = compute_local_minutes(grid, site.timezone)
    middle = minutes[:, minutes.shape[1] // 2]
    hour = (compute_week_seconds(np.asarray(60 * middle, np.float64)) // HOUR_S).astype(np.int64)
    applies = site.follows_occupancy[:, None] & ~match_dates(
        site.building.holidays, middle // DAY_MINUTES
    )
    return people[:, hour], np.where(applies, presence[:, hour], np.nan)


def interpolate_outdoor_forecast_c(posted: ForecastSeries, times_s: Array) -> Array:
    """Return NaN where none is posted, since a default must not invalidate a sensor."""
    if not (series := posted.get(("outdoor_temp_c", None))):
        return np.full(len(times_s), np.nan)
    index = np.maximum(np.searchsorted(series.segments[0], times_s, side="right") - 1, 0)
    start_s, end_s, first, last = series.segments[:, index]
    outdoor_c = first + (last - first) * (times_s - start_s) / (end_s - start_s)
    return np.where((start_s <= times_s) & (times_s <= end_s), outdoor_c, np.nan)
