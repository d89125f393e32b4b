"""Metered daily costs, modelled savings and trial statistics."""

from building_models.accounting.days import (
    LOOKAHEAD,
    LOOKBACK,
    Day,
    DayAccount,
    MeterInputs,
    compute_day_account,
    compute_peaks_without_readings,
)
from building_models.accounting.saving import ControlRecord, ModelledDay, SentByStep

__all__ = [
    "LOOKAHEAD",
    "LOOKBACK",
    "ControlRecord",
    "Day",
    "DayAccount",
    "MeterInputs",
    "ModelledDay",
    "SentByStep",
    "compute_day_account",
    "compute_peaks_without_readings",
]
