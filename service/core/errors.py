"""Service errors with an HTTP status, cause and remedy, and conversion of Pydantic's errors."""

import copyreg
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

from pydantic import BaseModel, Field

MAX_ERRORS = 20
MAX_TEXT_LENGTH = 600
MAX_REMEDY_LENGTH = 500_000  # It may list all of a file's columns to choose from.
_DEFAULT_REMEDY = "Correct it and try again."
# By Pydantic's error type, with placeholders from its context.
_EXPECTATIONS = {
    "greater_than": "be greater than {gt}",
    "greater_than_equal": "be greater than or equal to {ge}",
    "less_than": "be less than {lt}",
    "less_than_equal": "be less than or equal to {le}",
    "too_short": "have at least {min_length:,} item{plural}, not {actual_length}",
    "too_long": "have at most {max_length:,} item{plural}",
    "string_too_short": "have at least {min_length:,} character{plural}",
    "string_too_long": "have at most {max_length:,} character{plural}",
    "string_pattern_mismatch": "match pattern '{pattern}'",
    "literal_error": "be {expected}",
    "enum": "be {expected}",
    "finite_number": "be a finite number",
    "float_type": "be a valid number",
    "float_parsing": "be a valid number",
    "int_type": "be a valid integer",
    "int_parsing": "be a valid integer",
    "int_from_float": "be a whole number",
    "bool_type": "be true or false",
    "bool_parsing": "be true or false",
    "string_type": "be a valid string",
    "list_type": "be a list",
    "tuple_type": "be a list",
}
_LIMITS = ("gt", "ge", "lt", "le")
_PARAMETER_NAMES = (*_LIMITS, "min_length", "max_length", "expected", "pattern")
_NUMBER_TYPES = {"float_type", "int_type"}
_OBJECT_TYPES = {"model_type", "model_attributes_type", "dict_type"}


class ServiceError(Exception):
    """Becomes a problem document over HTTP, and a message on the command line.

    `code` and `params`, in SI units and UTC, identify it for programs.
    """

    status: ClassVar[int] = 500
    choices: Sequence[str] = ()  # candidate values of `field`

    def __init__(
        self,
        detail: str,
        *,
        remedy: str,
        field: str | None = None,
        code: str | None = None,
        params: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.remedy = remedy
        self.field = field
        self.code = code
        self.params = params

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without calling `__init__`, whose keyword arguments are not in `args`."""
        return copyreg.__newobj__, (type(self), *self.args), vars(self)  # type: ignore[attr-defined]


class UnreadableError(ServiceError):
    status = 400


class UnauthenticatedError(ServiceError):
    status = 401


class ForbiddenError(ServiceError):
    status = 403


class NotFoundError(ServiceError):
    status = 404


class ConflictError(ServiceError):
    status = 409


class GoneError(ServiceError):
    status = 410


class PreconditionFailedError(ServiceError):
    status = 412


class TooLargeError(ServiceError):
    status = 413


class InvalidError(ServiceError):
    status = 422


class TooManyRequestsError(ServiceError):
    status = 429

    def __init__(self, detail: str, *, remedy: str, retry_after_s: int) -> None:
        super().__init__(detail, remedy=remedy, field="Authorization")
        self.retry_after_s = retry_after_s


class BadGatewayError(ServiceError):
    status = 502


class UnavailableError(ServiceError):
    status = 503


class FieldError(BaseModel):
    """One error in a request."""

    field: str | None = Field(description="Where, such as `zones[2].area_m2`; or `null`.")
    detail: str = Field(description="What is wrong.")
    remedy: str = Field(description="What to do about it.")
    code: str = Field(description="Such as `greater_than`; `text` if it has no specific code.")
    params: dict[str, Any] = Field(description="The code's values, in SI units and UTC.")

    @classmethod
    def from_text(
        cls,
        field: str | None,
        detail: str,
        remedy: str,
        code: str | None = None,
        params: Mapping[str, Any] | None = None,
    ) -> FieldError:
        """Build an error whose text is truncated and encodable, whatever user input it quotes."""
        return cls(
            field=truncate_text(field or "") or None,
            detail=truncate_text(detail),
            remedy=truncate_text(remedy, MAX_REMEDY_LENGTH),
            code=code or "text",
            params=dict(params or {}),
        )

    def format_with_field(self) -> str:
        return f"{self.field}: {self.detail}" if self.field else self.detail


def convert_validation_errors(errors: Sequence[Mapping[str, Any]]) -> list[FieldError]:
    return [
        FieldError.from_text(
            format_field_path(error["loc"]),
            *_explain_error(error),
            error["type"],
            _get_parameters(error.get("ctx", {})),
        )
        for error in errors[:MAX_ERRORS]
    ]


def _get_parameters(context: Mapping[str, Any]) -> dict[str, Any]:
    return context.get("params") or {k: context[k] for k in _PARAMETER_NAMES if k in context}


def format_field_path(location: Iterable[str | int]) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    return "".join(parts).removeprefix(".")


def _explain_error(error: Mapping[str, Any]) -> tuple[str, str]:
    """Return the cause and the remedy of a Pydantic error."""
    kind, value_text = error["type"], _describe_value(error.get("input"))
    context = error.get("ctx", {})
    if "cause" in context:
        return context["cause"] or "This cannot be used.", context["remedy"] or _DEFAULT_REMEDY
    if kind == "value_error":
        return f"{str(context.get('error', error['msg'])).rstrip('.')}.", _DEFAULT_REMEDY
    if kind == "missing":
        return "This is required.", "Add it."
    if kind in _OBJECT_TYPES:
        return f"{value_text} is not an object.", "Give an object, in braces."
    if kind in _NUMBER_TYPES and isinstance(error.get("input"), str):
        return (
            f"{value_text} is text.",
            "Give a number, with a decimal point and no quotes or unit.",
        )
    cause = f"{value_text} is not allowed here."
    if kind not in _EXPECTATIONS:
        return cause, f"{error['msg'].rstrip('.')}."
    plural = "" if context.get("min_length", context.get("max_length")) == 1 else "s"
    limits = {k: context.get("us_limit") or f"{context[k]:.15g}" for k in _LIMITS if k in context}
    return cause, f"It should {_EXPECTATIONS[kind].format(plural=plural, **context | limits)}."


def _describe_value(value: object) -> str:
    if isinstance(value, dict):
        return "This object"
    if isinstance(value, list):
        return "This list"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return truncate_text(repr(value), 60)


def truncate_text(text: str, length: int = MAX_TEXT_LENGTH) -> str:
    if len(text) > length:
        text = f"{text[: length // 2]}...{text[-length // 2 :]}"
    return text.encode(errors="backslashreplace").decode()
