"""Pages of a list. Schemas import this, so it must not import FastAPI, which slows commands."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated
from urllib.parse import quote, urlencode

from pydantic import Field

from service.core.errors import InvalidError

if TYPE_CHECKING:
    from fastapi import Request

NextLink = Annotated[
    str | None, Field(description="The path and query of the next page; `null` on the last.")
]


@dataclass(frozen=True)
class Page[Row]:
    rows: list[Row]
    cursor: str | None  # The last row's, if more rows follow.

    def build_next_link(self, request: Request) -> str | None:
        """Return a relative link, since behind a proxy the service does not know its host."""
        if self.cursor is None:
            return None
        query = urlencode({**request.query_params, "cursor": self.cursor})
        return f"{quote(request.scope['path'])}?{query}"


def read_page[Row](
    read: Callable[[int], Iterable[Row]], limit: int, get_cursor: Callable[[Row], int | str]
) -> Page[Row]:
    """Call `read(limit + 1)`. The extra row shows whether another page follows."""
    rows = list(read(limit + 1))
    return Page(rows[:limit], str(get_cursor(rows[limit - 1])) if len(rows) > limit else None)


def make_cursor_error() -> InvalidError:
    return InvalidError(
        "This cursor did not come from this route.",
        remedy="Follow `next` as it is given, or leave the cursor out.",
        field="cursor",
    )
