"""Takes each air handler's usual duct pressure and its minimum intake from their sensors."""

import numpy as np

from building_models.arrays import Array, Mask, fill_nan
from building_models.calibration.trend_logs import Logs
from building_models.site.site import Plant, Site
from building_models.thermal.heat_balance import NOMINAL_INDOOR_C
from building_models.times import HOUR_S
from building_models.units import STANDARD_AIR_KG_M3

_MIN_SAMPLE_S = 8 * HOUR_S
_MIN_FLOW_SHARE = 0.1
_ECONOMIZER_MARGIN = 1.2  # An intake this far above free cooling's need is the minimum.
_INTAKE_QUANTILE = 0.1
_FAN_EFFICIENCY, _MAX_STATIC_SHARE = 0.6, 0.7


def fit_air_side(site: Site, previous: Site, logs: Logs, flow_share: Array) -> dict[str, Array]:
    """Return values of `Fit.handlers`, which are `previous` or NaN with too few readings."""
    plant, outdoor_c = site.plant, logs.exposure.outdoor_temp_c
    is_running, intake = flow_share > _MIN_FLOW_SHARE, logs.signals["outdoor_air_kg_s"]
    mixing = (NOMINAL_INDOOR_C - logs.supply_temp_c) / np.maximum(NOMINAL_INDOOR_C - outdoor_c, 1)
    free_cooling = mixing * flow_share * plant.max_flow_kg_s[:, None]
    is_minimum = outdoor_c >= plant.economizer_below_c[:, None]
    is_minimum |= (intake > _ECONOMIZER_MARGIN * free_cooling) & (mixing < 1)
    is_minimum &= (site.sum_by_handler(logs.in_use) > 0) & plant.has_default_intake[:, None]
    pressure_pa = logs.duct_pressure_pa
    was_measured = plant.has_default_intake & ~previous.plant.has_default_intake

    def compute_quantiles(values: Array, usable: Mask, quantile: float) -> Array:
        rows = (row[mask] for row, mask in zip(values, usable & is_running, strict=True))
        min_count = _MIN_SAMPLE_S / logs.grid.step_s
        return np.array(
            [np.quantile(row, quantile) if len(row) >= min_count else np.nan for row in rows]
        )

    fitted = {
        "fan_reference_pa": fill_nan(
            compute_quantiles(pressure_pa, pressure_pa > 0, 0.5), previous.plant.fan_reference_pa
        ),
        "measured_intake_kg_s": fill_nan(
            compute_quantiles(intake, is_minimum & (intake > 0), _INTAKE_QUANTILE),
            np.where(was_measured, previous.plant.min_outdoor_air_kg_s, np.nan),
        ),
    }
    return {name: values for name, values in fitted.items() if not np.isnan(values).all()}


def estimate_static_share(plant: Plant) -> float | None:
    """Return the share of rated fan power that holds the logged duct pressure, if any is logged."""
    if not (is_logged := ~np.isnan(plant.fan_reference_pa)).any():
        return None
    air_kw = plant.fan_reference_pa * plant.max_flow_kg_s / STANDARD_AIR_KG_M3 / 1000
    rated_kw = max(plant.fan_kw_at_max_flow[is_logged].sum(), 1e-9)
    return float(min(air_kw[is_logged].sum() / _FAN_EFFICIENCY / rated_kw, _MAX_STATIC_SHARE))
