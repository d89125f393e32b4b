"""Roles, and the request and response models for keys."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, field_validator

from building_models.documents.base import Document


class Role(StrEnum):
    ADMIN = "admin"
    OPERATOR = "operator"
    BMS = "bms"
    VIEWER = "viewer"


PERSON_ROLES = (Role.VIEWER, Role.OPERATOR, Role.ADMIN)  # Each includes those before it.


class Grant(Document):
    """What the members of one group at the identity provider may do."""

    role: Role
    buildings: list[str] | None = Field(default=None, min_length=1)

    @field_validator("role")
    @classmethod
    def _reject_machine_role(cls, role: Role) -> Role:
        if role not in PERSON_ROLES:
            raise ValueError("A group's role must be viewer, operator or admin")
        return role


class SignIn(NamedTuple):
    """The fields that make a key a person's session."""

    subject: str
    expires_at: datetime
    building_roles: dict[str, Role]


class KeyRequest(Document):
    """What a new key may do."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"name": "Office BMS", "role": "bms", "buildings": ["office"]}]
        }
    )

    role: Role = Field(
        description="`viewer` reads. `bms` polls setpoints and posts measurements. `operator` "
        "does both, changes buildings and forecasts, and plans. `admin` also deletes buildings "
        "and manages keys."
    )
    name: str = Field(default="", max_length=200, description="Who or what holds the key.")
    buildings: list[Annotated[str, Field(min_length=1, max_length=200)]] | None = Field(
        default=None,
        min_length=1,
        max_length=10_000,
        fail_fast=True,
        description="Ids of the only buildings that the key may reach. Left out, it reaches all.",
    )


class ApiKey(BaseModel):
    """A key without its secret."""

    model_config = ConfigDict(from_attributes=True, frozen=True)

    id: str = Field(description="Names the key in lists and for revoking. It is not secret.")
    name: str
    role: Role
    buildings: list[str] | None = Field(description="`null` means every building.")
    created_at: datetime
    revoked_at: datetime | None
    subject: str | None = Field(None, description="The provider's id of the person who signed in.")
    expires_at: datetime | None = Field(None, description="`null` unless a sign-in issued it.")
    building_roles: dict[str, Role] | None = Field(
        None, description="The buildings in which a person's groups give a higher role than `role`."
    )

    def select_role(self, building_id: str | None) -> ApiKey:
        """Return this key with the role that it has in `building_id`."""
        role = (self.building_roles or {}).get(building_id or "")
        return self.model_copy(update={"role": role}) if role else self

    def can_access(self, building_id: str) -> bool:
        return self.buildings is None or building_id in self.buildings


class NewKey(ApiKey):
    """A key as it is shown once, when it is made."""

    key: str = Field(description="Send as `Authorization: Bearer KEY`. It cannot be shown again.")
