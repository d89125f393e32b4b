"""Request and response schemas of feeds."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from building_models.documents.base import Document, Number, reject_field
from building_models.messages import WithWarnings
from service.imports.schemas import ImportOptions

Preset = Literal["open_meteo", "nws"]
FeedStatus = Literal["new", "working", "waiting", "failing"]
MIN_PRESET_MINUTES = 15

_HeaderName = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,99}$")]
_HeaderValue = Annotated[str, Field(pattern=r"^[!-~]([ -~]*[!-~])?$", max_length=4000)]
_RESERVED_HEADERS = ("host", "content-length", "transfer-encoding", "accept-encoding", "connection")


class Feed(Document):
    """Give `preset`, or `url` with `options`."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"preset": "nws"}]})

    preset: Preset | None = Field(None, description="Weather for the building's `location`.")
    url: str | None = Field(
        None,
        max_length=2000,
        description="It may hold `{today}` and `{tomorrow}`, or `{today:%Y%m%d}`. With a preset, "
        "it is the address of your own copy of that service.",
    )
    every_minutes: Number = Field(60, ge=1, le=7 * 24 * 60)
    options: ImportOptions = Field(default_factory=ImportOptions, description="As for an import.")
    headers: dict[_HeaderName, _HeaderValue] = Field(
        {}, max_length=10, description="Sent only to the first host, as for `Authorization`."
    )
    api_key: _HeaderValue | None = Field(None, description="Open-Meteo's, for commercial use.")

    @model_validator(mode="after")
    def _validate_combination(self) -> Self:
        if not (self.preset or self.url):
            reject_field(
                ("url",), "A feed needs an address.", "Give `url`, or `preset` for weather."
            )
        if self.api_key and self.preset != "open_meteo":
            reject_field(
                ("api_key",), "Only Open-Meteo takes it.", "Put a key in `url` or `headers`."
            )
        if self.preset and self.every_minutes < MIN_PRESET_MINUTES:
            reject_field(
                ("every_minutes",), remedy=f"Give {MIN_PRESET_MINUTES} or more for a preset."
            )
        if self.preset and self.options.model_fields_set - {"plan"}:
            reject_field(("options",), "A preset sets its own import options.", "Leave them out.")
        if self.options.dry_run:
            reject_field(
                ("options", "dry_run"), "A feed always stores what it reads.", "Leave it out."
            )
        for name in self.headers:
            if name.lower() in _RESERVED_HEADERS:
                reject_field(
                    ("headers", name), "zoneflow sets this header itself.", "Leave it out."
                )
        return self


class FeedResponse(WithWarnings):
    name: str
    preset: Preset | None
    url: str | None = Field(
        description="With credentials masked. Except for an admin, only the scheme and host."
    )
    every_minutes: float
    options: dict[str, Any]
    headers: dict[str, str] = Field(description="With their values masked.")
    api_key: str | None = Field(description="`***` if a key is set.")
    status: FeedStatus = Field(
        description="`new` before the first fetch; `waiting` while data is not published yet."
    )
    fetched_at: datetime | None = Field(description="When a fetch last succeeded.")
    warnings: list[str] = Field(description="The warnings of that fetch.")
    next_fetch_at: datetime
    failures_in_a_row: int
    last_failure: str | None


class DataAttribution(BaseModel):
    text: str = "Weather data by Open-Meteo.com"
    url: str = "https://open-meteo.com/"
    license: str = "CC BY 4.0"
    license_url: str = "https://creativecommons.org/licenses/by/4.0/"


class FeedList(BaseModel):
    items: list[FeedResponse]
    attribution: DataAttribution | None = Field(
        description="Show it beside the building's weather. It outlasts the feed, as the data does."
    )
