"""The limits on an imported file's content, which bound an import's time and memory."""

from dataclasses import dataclass

from building_models.documents.base import MAX_SERIES_LENGTH, MAX_ZONES
from service.core.errors import TooLargeError
from service.core.json_reader import MAX_CONTAINERS

_CSV_REMEDY = "Save the sheet as CSV."


@dataclass
class Limit:
    max_count: int
    noun: str
    remedy: str = "Send it in parts."

    def check_count(self, count: int) -> None:
        if count > self.max_count:
            detail = f"The file has more than {self.max_count:,} {self.noun}."
            raise TooLargeError(detail, remedy=self.remedy, field="file")


ROWS = Limit(2_200_000, "rows")  # four years of minutes
LINES = Limit(10_000_000, "lines")  # including those that `where` or a mapping skips
UNTIMED_ROWS = Limit(200_000, "rows without a time", "Remove them, or check `time_column`.")
ABSENT_CELLS = Limit(100_000_000, "absent cells in rows shorter than the header")
FEED_ROWS = Limit(  # a year of 5-minute steps
    110_000, "rows", "Give the feed an address for fewer days, and import the history as a file."
)
ZONE_LIST_ROWS = Limit(2 * MAX_ZONES, "rows", f"List at most {MAX_ZONES:,} zones.")
ZONE_LIST_CELLS = Limit(2_000_000, "cells", "Remove the columns that are not needed.")
POINTS = Limit(20_000, "points")
POINT_VALUES = Limit(25_000_000, "values")  # with their own times: 14 bytes each in memory
FORECAST_VALUES = Limit(20 * MAX_SERIES_LENGTH, "forecast values")
READING_TIMES = Limit(20_000_000, "measured values")
HELD_STEPS = Limit(  # four years of 5-minute steps
    430_000, "steps between the rows of one point", "Check the dates, or send it in parts."
)
JSON_CONTAINERS = Limit(MAX_CONTAINERS, "JSON objects and lists")
XML_ELEMENTS = Limit(3_000_000, "XML elements")
TARIFF_RECORDS = Limit(100_000, "records", "Send only the rate's record.")
ARCHIVE_FILES = Limit(10_000, "files")
ARCHIVE_BYTES = Limit(2**27, "bytes once unpacked")  # They are held in memory.
ARCHIVE_WORKBOOK_BYTES = Limit(2**28, "bytes in its workbooks once unpacked", _CSV_REMEDY)
WORKBOOK_ELEMENTS = Limit(5_000_000, "XML elements", _CSV_REMEDY)
WORKBOOK_STYLE_ELEMENTS = Limit(200_000, "XML elements in its styles", _CSV_REMEDY)
WORKBOOK_EMPTY_CELLS = Limit(1_000_000, "empty cells", _CSV_REMEDY)
