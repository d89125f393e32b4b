"""A zone's parameters: their priors and bounds, and pooling across zones and seasons.

The optimizer works on standardized coordinates x. A parameter is `centre + spread * x`, or
`centre * exp(spread * x)` if it is logarithmic, so the unpooled prior is x ~ N(0, I).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, Indices, Mask
from building_models.calibration.imputation import DAY_TYPE_COUNT
from building_models.site.site import Site
from building_models.site.zones import FittedProfiles, ThermalParameters
from building_models.thermal.heat_balance import SUN_KNOTS

# Properties of the construction, which every season measures. All are logarithmic.
STRUCTURAL = (
    "air_capacity_kj_k",
    "mass_capacity_kj_k",
    "outdoor_conductance_kw_k",
    "mass_conductance_kw_k",
)
# The order of the stored covariance, and of the first coordinates.
COVARIANCE_FIELDS = (
    *STRUCTURAL,
    "solar_aperture_m2",
    "solar_mass_fraction",
    "base_gain_kw",
    "gain_per_person_kw",
    "valve_scale",
)
VALVE_FIELDS = ("valve_scale", "valve_exponent")
_UNPOOLED = ("sun_shape", "valve_scale", "valve_exponent")
_PROFILES = ("sun_shape", "weekly_gain_kw")
# A lower bound that means "none" is a result: a core zone has no outdoor conductance.
_CHECKED_LOWER = (
    "air_capacity_kj_k",
    "mass_capacity_kj_k",
    "mass_conductance_kw_k",
    "base_gain_kw",
)
_CHECKED_UPPER = (*STRUCTURAL, "solar_aperture_m2", "base_gain_kw", "valve_scale")
_BOUND_TOLERANCE = 1e-3
_AREA_ERROR_FACTOR = 3.0  # A box that stays at its minimum logs a third of its design airflow.
_SEASONAL_DRIFT = 0.1  # standard deviation of a structural parameter's logarithm between seasons
_MAX_SEASONS = 8
# Zones share their unmeasured sun and wind, so together they count as this many at most.
_INDEPENDENT_ZONES = 2
_BUILDING_SPREAD = 2.0  # of the building's mean, in multiples of a zone's spread around it


class Prior(NamedTuple):
    """`centre`, `low` and `high` are in multiples of `scale`."""

    centre: float
    spread: float
    low: float
    high: float
    scale: float = 1.0
    size: int = 1
    logarithmic: bool = False

    def standardize(self, value: float) -> float:
        distance = np.log(value / self.centre) if self.logarithmic else value - self.centre
        return float(distance / self.spread)


class Perturbations(NamedTuple):
    """Finite-difference directions that give the derivatives of all coordinates."""

    directions: Array  # (directions, coordinates)
    direction_index: Indices  # (coordinates,)
    weights: Array  # (steps, coordinates): the coordinate's share of its direction's effect


class Posterior(NamedTuple):
    """A Laplace approximation in standardized coordinates, with the walls left out."""

    mean: Array
    covariance: Array


def _build_priors(site: Site, zone: int, wall_count: int, area_factor: float) -> dict[str, Prior]:
    thermal, area = site.thermal, area_factor * site.use.area_m2[zone]
    kw_per_w_m2 = area / 1000
    # The limits are per m2, so they must allow for the error of an estimated area.
    margin = _AREA_ERROR_FACTOR if "area_m2" in site.building.zones[zone].estimated else 1.0

    def centre_on_document(
        name: str, scale: float, spread: float, low: float, high: float
    ) -> Prior:
        value = area_factor * getattr(thermal, name)[zone] / scale
        return Prior(
            max(value, 2 * low), spread, low, max(margin * high, 2 * value), scale, 1, True
        )

    logarithmic = {
        "air_capacity_kj_k": (area, 0.4, 0.5, 100),
        "mass_capacity_kj_k": (area, 0.15, 20, 1500),
        "outdoor_conductance_kw_k": (kw_per_w_m2, 1.0, 0.02, 10),
        "mass_conductance_kw_k": (kw_per_w_m2, 0.3, 0.5, 50),
        "solar_aperture_m2": (area, 1.2, 1e-4, 0.4),
    }
    base = area_factor * thermal.base_gain_kw[zone] / kw_per_w_m2
    person = thermal.gain_per_person_kw[zone]
    return {name: centre_on_document(name, *row) for name, row in logarithmic.items()} | {
        "solar_mass_fraction": Prior(0.6, 0.3, 0, 1),
        "base_gain_kw": Prior(base, 6.0, -20 * margin, max(200, 2 * base), kw_per_w_m2),
        "gain_per_person_kw": Prior(person, 0.1, 0, max(1, 2 * person)),
        # These two act only in a zone whose reheat is known from its valve alone.
        "valve_scale": Prior(1.0, 0.3, 0.05, 3, logarithmic=True),
        "valve_exponent": Prior(1.0, 0.3, 0.25, 4, logarithmic=True),
        "inside_mass_fraction": Prior(0.4, 0.2, 0, 1),
        "outdoor_mass_fraction": Prior(0.3, 0.3, 0, 1),
        "idle_leak_kw_k": Prior(0.02, 0.3, 0, 5, kw_per_w_m2),
        # Under a thermostat, logs hardly tell this from a large mass, which returns what it takes.
        "ground_conductance_kw_k": Prior(0.5, 0.04, 0, 10, kw_per_w_m2),
        "sun_shape": Prior(1.0, 0.8, 0, 10, size=SUN_KNOTS),
        # Gains and setpoints share a schedule, so a narrow prior here would bias the conductances.
        "weekly_gain_kw": Prior(0.0, 4.0, -100, 200, kw_per_w_m2, 24 * DAY_TYPE_COUNT),
        # Multiples of the current conductances. Neighbouring temperatures are collinear, so a
        # wide prior would explain each zone by the others and then predict badly.
        "walls": Prior(1.0, 0.15, 0.1, 10, size=wall_count, logarithmic=True),
    }


class ZoneParameters:
    """Maps standardized coordinates, shaped (candidates, size), to one zone's physical values.

    The first `shared_size` coordinates have the same meaning in every zone. The walls follow.
    `area_factor` corrects the floor area on which the priors and bounds are based.
    """

    def __init__(self, site: Site, zone: int, wall_count: int, area_factor: float) -> None:
        self._priors = _build_priors(site, zone, wall_count, area_factor)
        sizes = [prior.size for prior in self._priors.values()]
        self.slices = {
            name: slice(stop - size, stop)
            for name, size, stop in zip(self._priors, sizes, np.cumsum(sizes), strict=True)
        }
        self.size = sum(sizes)
        self.shared_size = self.size - wall_count
        # The sun's shape depends on orientation, and the valves' common scale is the meter's.
        self.is_pooled = np.repeat([name not in _UNPOOLED for name in self._priors], sizes)
        self.low = np.repeat([p.standardize(p.low) for p in self._priors.values()], sizes)
        self.high = np.repeat([p.standardize(p.high) for p in self._priors.values()], sizes)

    def build_perturbations(
        self, week_hour: Indices, day_type: Indices, sun_knots: Array
    ) -> Perturbations:
        """A profile's values act identically at different times, so they share one direction."""
        directions, direction_index = list[Mask](), np.empty(self.size, np.int64)
        weights, coordinates = np.ones((len(week_hour), self.size)), np.arange(self.size)
        weights[:, self.slices["sun_shape"]] = sun_knots.T
        slot = 24 * day_type[week_hour // 24] + week_hour % 24
        weights[:, self.slices["weekly_gain_kw"]] = slot[:, None] == np.arange(24 * DAY_TYPE_COUNT)
        for name, span in self.slices.items():
            for group in [coordinates[span]] if name in _PROFILES else coordinates[span, None]:
                direction_index[group] = len(directions)
                directions.append(np.isin(coordinates, group))
        return Perturbations(np.array(directions, np.float64), direction_index, weights)

    def decode(self, name: str, points: Array) -> Array:
        """Return one parameter's physical values, shaped (candidates, its size)."""
        prior = self._priors[name]
        offset = prior.spread * points[:, self.slices[name]]
        values = prior.centre * np.exp(offset) if prior.logarithmic else prior.centre + offset
        return prior.scale * values

    def decode_thermal(
        self, points: Array, day_type: Indices, idle_hours: Array
    ) -> ThermalParameters:
        """Return the candidates as if they were the zones of one building."""
        names = self._priors.keys() - {"walls", *VALVE_FIELDS}
        values = {name: self.decode(name, points) for name in names}
        by_day_type = values.pop("weekly_gain_kw").reshape(len(points), DAY_TYPE_COUNT, 24)
        profiles = FittedProfiles(
            weekly_gain_kw=by_day_type[:, day_type].reshape(len(points), -1),
            sun_shape=values.pop("sun_shape"),
            inside_mass_fraction=values.pop("inside_mass_fraction")[:, 0],
            outdoor_mass_fraction=values.pop("outdoor_mass_fraction")[:, 0],
            idle_leak_kw_k=values.pop("idle_leak_kw_k")[:, 0],
            ground_conductance_kw_k=values.pop("ground_conductance_kw_k")[:, 0],
            idle_share=idle_hours[None, :],
            idle_duty=np.ones(len(points)),
            coil_flow_kg_s=np.zeros(len(points)),
        )
        return ThermalParameters(
            profiles=profiles, **{name: column[:, 0] for name, column in values.items()}
        )

    def decode_covariance(self, posterior: Posterior) -> Array:
        """Return the covariance of COVARIANCE_FIELDS in their own units, to first order."""
        slopes = np.empty(len(COVARIANCE_FIELDS))
        for index, name in enumerate(COVARIANCE_FIELDS):
            prior, value = self._priors[name], self.decode(name, posterior.mean[None, :])[0, 0]
            slopes[index] = prior.spread * (value if prior.logarithmic else prior.scale)
        return posterior.covariance[: len(slopes), : len(slopes)] * np.outer(slopes, slopes)

    def find_active_bounds(self, point: Array) -> Mask:
        """Return which of COVARIANCE_FIELDS rest on a bound that no real zone reaches."""
        count = len(COVARIANCE_FIELDS)
        at_low = point[:count] < self.low[:count] + _BOUND_TOLERANCE
        at_high = point[:count] > self.high[:count] - _BOUND_TOLERANCE
        at_low &= np.isin(COVARIANCE_FIELDS, _CHECKED_LOWER)
        return np.asarray(at_low | at_high & np.isin(COVARIANCE_FIELDS, _CHECKED_UPPER))

    def encode_seasons(self, seasons: Array) -> tuple[Array, Array]:
        """Return the precision, and precision times mean, that other seasons add to the prior.

        `seasons` is from `select_other_seasons`. Both results are (size,). A season adds the
        precision that it gained over its own prior, after allowing for drift.
        """
        precision, information = np.zeros(self.size), np.zeros(self.size)
        for values, log_variances in seasons[:, 2:].reshape(-1, 2, len(STRUCTURAL)):
            for index, name in enumerate(STRUCTURAL):
                prior, value, log_variance = self._priors[name], values[index], log_variances[index]
                variances = np.array([log_variance, prior.spread**2]) + _SEASONAL_DRIFT**2
                gain = prior.spread**2 * max(1 / variances[0] - 1 / variances[1], 0)
                precision[index] += gain
                information[index] += gain * prior.standardize(value / prior.scale)
        return precision, information


def pool_zones(posteriors: Sequence[Posterior], building_mean: Array, pooled: Mask) -> Array:
    """Return the building's mean m after one Newton step on its marginal likelihood.

    The hierarchy is x_zone ~ N(m, I) and m ~ N(0, I / h). With zone posteriors N(x_z, C_z) that
    were computed under `building_mean`, the gradient is sum(x_z - m) - h m, and the curvature is
    sum(I - C_z) + h I. Only the `pooled` coordinates move.
    """
    identity = np.eye(len(building_mean))
    hyperprior = max(len(posteriors) / _INDEPENDENT_ZONES, 1) / _BUILDING_SPREAD**2
    gradient = sum(zone.mean - building_mean for zone in posteriors) - hyperprior * building_mean
    curvature = sum(identity - zone.covariance for zone in posteriors) + hyperprior * identity
    step = np.zeros_like(building_mean)
    step[pooled] = np.linalg.solve(curvature[np.ix_(pooled, pooled)], gradient[pooled])
    return building_mean + step


def select_other_seasons(seasons: Array | None, zone: int, span_s: tuple[float, float]) -> Array:
    """Return the zone's season estimates from logs that do not overlap `span_s`.

    `seasons` is shaped (zones, seasons, 10) and padded with NaN. A row has the start and end of its
    logs in epoch seconds, the STRUCTURAL values, and the variances of their logarithms.
    """
    if seasons is None:
        return np.empty((0, 2 + 2 * len(STRUCTURAL)))
    rows = seasons[zone]
    return np.asarray(rows[(rows[:, 1] <= span_s[0]) | (rows[:, 0] >= span_s[1])])


def append_season(seasons: Array | None, zone: int, estimate: Array) -> Array:
    """Return the zone's season estimates with a new row, padded to _MAX_SEASONS rows.

    Rows never overlap in time, so that weekly refits count no reading twice. A row is replaced only
    by an estimate whose logs contain its own.
    """
    rows = np.empty((0, len(estimate))) if seasons is None else seasons[zone]
    rows = rows[(rows[:, 0] < estimate[0]) | (rows[:, 1] > estimate[1])]
    if not ((rows[:, 1] > estimate[0]) & (rows[:, 0] < estimate[1])).any():
        rows = np.vstack([rows, estimate])[-_MAX_SEASONS:]
    return np.pad(rows, ((0, _MAX_SEASONS - len(rows)), (0, 0)), constant_values=np.nan)
