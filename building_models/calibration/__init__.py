"""Fit a building's model to its own trend logs."""

from building_models.calibration.fit import Fit, calibrated
from building_models.calibration.run import Calibration, calibrate
from building_models.calibration.trend_logs import TooLittleData

__all__ = ["Calibration", "Fit", "TooLittleData", "calibrate", "calibrated"]
