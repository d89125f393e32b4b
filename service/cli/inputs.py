"""Reads commands' file and time arguments, and attributes errors to the argument."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer
from pydantic import BaseModel, TypeAdapter, ValidationError

from building_models.documents import Building
from service.cli.settings import read_settings
from service.cli.terminal import show_faults
from service.core.errors import (
    FieldError,
    ServiceError,
    TooLargeError,
    UnreadableError,
    convert_validation_errors,
)
from service.core.json_reader import read_json


class Units(StrEnum):
    SI = "si"
    US = "us"


DisplayUnits = Annotated[
    Units | None,
    typer.Option(case_sensitive=False, help="For tables and warnings. By default the building's."),
]


def apply_display_units(units: Units | None, building: Building) -> Building:
    return building.model_copy(update={"units": units.value}) if units else building


def read_document[DocumentT: BaseModel](file: Path, kind: type[DocumentT]) -> DocumentT:
    max_bytes = read_settings().max_body_bytes
    with report_input_errors(str(file)):
        try:
            with file.open("rb") as stream:
                raw = stream.read(max_bytes + 1)
        except OSError as error:
            raise UnreadableError(f"{error.strerror}.", remedy="Check the path.") from None
        if len(raw) > max_bytes:
            raise TooLargeError(
                f"The file is larger than the limit of {max_bytes:,} bytes.",
                remedy="Shorten its series, or raise ZONEFLOW_MAX_BODY_BYTES.",
            )
        return kind.model_validate(read_json(raw))


def parse_start_time(text: str, timezone: ZoneInfo) -> datetime:
    from building_models.times import to_utc

    return to_utc(parse_time(text, "--start"), timezone)


def parse_time(text: str, option: str) -> datetime:
    from building_models.documents.base import Time

    with report_input_errors(option):
        return TypeAdapter[datetime](Time).validate_python(text)


@contextmanager
def report_input_errors(source: str) -> Iterator[None]:
    """Print any input error with the prefix `source`, and exit with status 1."""
    from building_models.documents import InputError

    try:
        yield
    except ValidationError as error:
        faults = convert_validation_errors(error.errors())
    except ServiceError as error:
        faults = [FieldError.from_text(error.field, error.detail, error.remedy)]
    except InputError as error:
        faults = [FieldError.from_text(error.field, error.cause, error.remedy)]
    else:
        return
    show_faults(faults, source)
    raise typer.Exit(1)
