"""Equipment fault detection: readings are summarized by day, and faults diagnosed from the days."""

from building_models.diagnostics.diagnosis import (
    MAX_HISTORY_DAYS,
    Diagnosis,
    Fault,
    SkippedCheck,
    diagnose_faults,
)
from building_models.diagnostics.evidence import LEAD_IN, DayEvidence, summarize_days
from building_models.diagnostics.kinds import KINDS

__all__ = [
    "KINDS",
    "LEAD_IN",
    "MAX_HISTORY_DAYS",
    "DayEvidence",
    "Diagnosis",
    "Fault",
    "SkippedCheck",
    "diagnose_faults",
    "summarize_days",
]
