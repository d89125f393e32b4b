"""Request and response models for calibrations."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from building_models.calibration.verdicts import FitVerdict
from building_models.documents.base import Document
from service.calibrations.tables import CalibrationStatus
from service.db.database import MAX_ID
from service.http.pages import NextLink


class DayAheadError(BaseModel):
    """The error in zone temperature a day ahead, on days left out of the fit; `null` if unknown."""

    fit: float | None
    in_use: float | None = Field(description="Of the model that was in use at the time.")
    same_as_yesterday: float | None = Field(description="Of repeating the day before.")


class CalibrationSummary(BaseModel):
    """A calibration without its report."""

    id: int
    link: str = Field(description="The path at which its progress and its report can be read.")
    status: CalibrationStatus
    progress: float = Field(description="The share of the work that is done, from 0 to 1.")
    scheduled: bool = Field(description="Whether the scheduler started it.")
    created_at: datetime
    ended_at: datetime | None
    building_version: int = Field(description="The version of the building that was fitted.")
    adopted: bool = Field(description="Whether its fit was put in use when it ended.")
    in_use: bool = Field(description="Whether plans are made with its fit now.")
    outcome: str | None = Field(description="How it ended, in words.")
    verdict: FitVerdict | None = Field(
        description="How far its fit can be trusted; `null` while it runs, or if it broke off."
    )
    next_step: str | None = Field(description="What to do about that verdict, in words.")
    missing: list[str] = Field(description="With too little data, what is needed.")
    day_ahead_error_k: DayAheadError | None = Field(description="The means over zones.")


class CalibrationDocument(CalibrationSummary):
    report: dict[str, Any] | None = Field(
        description="Once it is done: each zone's verdict, next step, errors and fitted values "
        "under `zones`, and `zones_by_verdict`, `walls`, `air_handlers`, `meters` and "
        "`warnings`."
    )


class CalibrationPage(BaseModel):
    items: list[CalibrationSummary]
    next: NextLink


class ModelInUse(BaseModel):
    calibration_id: int | None = Field(description="`null` is no fit: the building's document.")
    pinned: bool = Field(description="Whether new fits are kept from replacing it.")


class ModelChoice(Document):
    """Which fit plans are to be made with."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"pinned": False}]})

    calibration_id: int | None = Field(
        default=None,
        strict=True,
        ge=1,
        le=MAX_ID,
        description="A calibration that is done, or `null` for none. Left out, it stays as it is.",
    )
    pinned: bool = Field(
        default=True,
        strict=True,
        description="While pinned, new fits are reported but not adopted.",
    )
