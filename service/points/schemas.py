"""Request and response models of point suggestions."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from building_models.documents import suggest_name
from building_models.documents.base import MAX_ZONES, Document, Id, reject_field
from building_models.documents.measurement import Owner
from service.points.names import MAX_NAME_LENGTH
from service.points.vocabulary import OWNERS

MAX_POINTS = 50_000
MAX_EXAMPLES = 1000

_Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]


class ListedPoint(Document):
    name: _Name
    units: str | None = Field(None, max_length=100, description="As the BMS spells them.")
    description: str | None = Field(None, max_length=1000)


class PointCorrection(Document):
    """A correction, which applies to every name of the same pattern."""

    name: _Name
    scope: Owner | None = Field(None, description="The field implies it.")
    field: str | None = Field(description="A reading or a setpoint in SI, or null for no use.")
    equipment: _Name | None = Field(None, description="The zone or air handler of this one name.")

    @model_validator(mode="after")
    def _check_field(self) -> Self:
        if self.field is None:
            return self
        if self.field not in OWNERS:
            reject_field(
                ("field",),
                f"There is no field {self.field[:100]!r}.",
                suggest_name(self.field, OWNERS),
            )
        if self.scope not in (None, OWNERS[self.field]):
            reject_field(("scope",), f"The scope of {self.field} is '{OWNERS[self.field]}'.")
        return self


class PointList(Document):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "points": [{"name": "VAV-2-07.ZN-T", "units": "degF"}, {"name": "B2.R120.XT"}],
                    "examples": [{"name": "B2.R118.XT", "field": "temp_c", "equipment": "R118"}],
                }
            ]
        }
    )

    points: list[ListedPoint] = Field(max_length=MAX_POINTS)
    examples: list[PointCorrection] = Field([], max_length=MAX_EXAMPLES)
    building: Id | None = Field(None, description="Match equipment to this building's ids.")
    zones: list[Id] = Field([], max_length=MAX_ZONES, description="More ids to match.")
    air_handlers: list[Id] = Field([], max_length=MAX_ZONES, description="More ids to match.")


class PointSuggestion(BaseModel):
    name: str
    scope: Owner | None
    field: str | None = Field(description="Null for a point of no use, or one that is unclear.")
    equipment: str | None = Field(description="A known id if one matches, or else as in the name.")
    confidence: float = Field(description="0 for no guess, 0.7 to 0.95 for one, 1 if corrected.")
    pattern: str = Field(description="The same for all the names that one correction fixes.")
    air_handler: str | None = Field(description="A box's air handler, where the name shows it.")


class PointSuggestions(BaseModel):
    items: list[PointSuggestion]
