"""A file's mean day in the building's time zone, in which a wrong time zone is visible."""

from collections import defaultdict
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BaseModel, Field

from building_models.arrays import Array
from building_models.times import DAY_S, HOUR_S, get_utc_offsets_s

# These have the most recognizable daily cycles, so they come first.
_PREFERRED_SERIES = ("solar_w_m2", "outdoor_temp_c", "flow_kg_s", "site_kw", "running", "temp_c")
_MAX_PROFILES, _MAX_COLUMNS, _HOUR_COUNT = 2, 20, 24


class DayProfile(BaseModel):
    series: str
    values: list[float | None] = Field(
        description="The mean in each local hour from 0 to 23, in the unit of the field."
    )


class ProfileBuilder:
    """Collects the first columns of each series."""

    def __init__(self, timezone: ZoneInfo) -> None:
        self._timezone = timezone
        self._sums: dict[str, list[Array]] = defaultdict(list)

    def add_values(self, series: str, times_s: Array, values: Array) -> None:
        if len(self._sums[series]) == _MAX_COLUMNS:
            return
        is_known = np.isfinite(values)
        # Every UTC offset is a multiple of 15 minutes.
        quarters, indices = np.unique(times_s[is_known] // 900, return_inverse=True)
        sums = [np.bincount(indices, weights) for weights in (values[is_known], None)]
        self._sums[series].append(np.array([900 * quarters, *sums]))

    def build_profiles(self) -> list[DayProfile]:
        profiles: list[DayProfile] = []
        for series in dict.fromkeys([*_PREFERRED_SERIES, *self._sums]):
            if series not in self._sums or len(profiles) == _MAX_PROFILES:
                continue
            times_s, *weights = np.hstack(self._sums[series])
            unique_s, indices = np.unique(times_s, return_inverse=True)
            local_s = (unique_s + get_utc_offsets_s(unique_s, self._timezone))[indices]
            hours = (local_s % DAY_S // HOUR_S).astype(int)
            totals, counts = (np.bincount(hours, row, _HOUR_COUNT).tolist() for row in weights)
            means = [
                float(f"{total / count:.5g}") if count else None
                for total, count in zip(totals, counts, strict=True)
            ]
            if len(set(means) - {None}) > 1:
                profiles.append(DayProfile(series=series, values=means))
        return profiles
