"""The requests and responses of a sign-in."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from building_models.documents.base import Document

_REQUEST = {"redirect_uri": "https://zoneflow.example.com/"}
RedirectUri = Annotated[
    str, Field(max_length=2000, description="The dashboard's URL, as registered at the provider.")
]


class SignInMethods(BaseModel):
    openid_connect: bool = Field(description="Whether people can sign in. Keys always work.")


class SignInRequest(Document):
    model_config = ConfigDict(json_schema_extra={"examples": [{**_REQUEST}]})

    redirect_uri: RedirectUri


class AuthorizationRequest(BaseModel):
    url: str = Field(description="The provider's page to open.")
    state: str = Field(description="Reject a redirect that does not return this value.")
    code_verifier: str = Field(description="Keep it secret, and send it with the code.")


class AuthorizationGrant(Document):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"code": "abc", "code_verifier": 43 * "x", **_REQUEST}]}
    )

    code: str = Field(min_length=1, max_length=8000, description="From the provider's redirect.")
    code_verifier: str = Field(pattern=r"^[A-Za-z0-9_-]{43,128}$")
    redirect_uri: RedirectUri
