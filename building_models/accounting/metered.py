"""Resamples readings onto a grid. Time without a reading is missing, never zero."""

from functools import cached_property

from building_models.measurements.readings import ReadingTable
from building_models.times import Grid
from building_models.timeseries import StepMeans, build_series, compute_step_means


class GriddedReadings:
    """Step means of a table's readings, which must be oldest first."""

    def __init__(self, table: ReadingTable, grid: Grid) -> None:
        self._table, self._grid, self.fields = table, grid, table.fields
        self.temp_c = self.resample_field("temp_c")

    @cached_property
    def supply_temp_c(self) -> StepMeans:
        return self.resample_field("supply_temp_c")

    def resample_field(self, name: str) -> StepMeans:
        table = self._table.get_valid_values(name)
        if name not in self.fields:
            return compute_step_means([None] * table.shape[1], self._grid)
        series = [build_series(self._table.times_s, values, "mean") for values in table.T]
        return compute_step_means(series, self._grid)
