"""An uploaded file, the warnings from reading it, and its decoding into lines."""

import codecs
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import BinaryIO, NamedTuple

import numpy as np
from charset_normalizer import from_bytes

from building_models.messages import Message
from service.core.errors import InvalidError, TooLargeError
from service.imports import limits
from service.imports.errors import format_list, make_file_error, make_option_error, quote_text
from service.imports.formats.sheet import Rows

_BLOCK_BYTES = 2**18
_ASCII_SAMPLE_BYTES = 2**9  # They only need to tell UTF-16 from UTF-8.
MAX_LINE_LENGTH = 2**23
_EXPORT_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
_ENCODING_HINT = "the file's code page, such as utf-8, cp1252 or shift_jis"


class TextSurvey(NamedTuple):
    """The results of one pass over a file's bytes."""

    line_count: int
    non_ascii_block: bytes  # the first, if any


@dataclass
class Upload:
    """A seekable file, and the warnings from reading it."""

    file: BinaryIO
    max_in_memory_bytes: int  # for the formats that cannot be read a row at a time
    name: str | None = None
    row_limit: limits.Limit = field(default_factory=lambda: limits.ROWS)
    on_progress: Callable[[float], None] = lambda share: None
    warnings: list[str] = field(default_factory=list)
    headers_by_warning: dict[str, list[str]] = field(default_factory=dict)
    # A workbook's rows by sheet, once it is open. They are kept, since it is slow to parse.
    workbook_rows: dict[str, Rows] = field(default_factory=dict)
    is_in_archive: bool = False  # Its rows are then not kept, since there may be many workbooks.

    @property
    def size(self) -> int:
        return self.file.seek(0, io.SEEK_END)

    def iter_blocks(self) -> Iterator[bytes]:
        position = 0
        while block := self._read_block(position):
            position += len(block)
            yield block

    @cached_property
    def text_survey(self) -> TextSurvey:
        line_count, non_ascii_block = 0, b""
        for block in self.iter_blocks():
            feed_count = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            line_count += feed_count or block.count(b"\r")
            non_ascii_block = non_ascii_block or (b"" if block.isascii() else block)
        return TextSurvey(line_count, non_ascii_block)

    def read_head(self) -> bytes:
        return self._read_block(0)

    def _read_block(self, position: int) -> bytes:
        self.file.seek(position)
        return self.file.read(_BLOCK_BYTES)

    def warn(self, warning: Message) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def warn_column(self, header: str, warning: Message) -> None:
        """Add `warning` for `header`, merged with the other columns that have it."""
        headers = self.headers_by_warning.setdefault(warning, [])
        if headers:
            self.warnings.remove(_describe_columns(headers, warning))
        headers.append(header)
        self.warnings.append(_describe_columns(headers, warning))

    def check_size(self, subject: str, size: int) -> None:
        if size > self.max_in_memory_bytes:
            raise TooLargeError(
                f"{subject} is larger than the limit of {self.max_in_memory_bytes:,} bytes.",
                remedy="Save it as CSV, split it, or raise ZONEFLOW_MAX_BODY_BYTES.",
                field="file",
            )


def _describe_columns(headers: list[str], warning: Message) -> Message:
    return Message("in_columns", columns=format_list(headers, 3), warning=warning)


def find_encoding(upload: Upload, encoding: str | None) -> str:
    """Return the `encoding` option, or else the encoding that charset-normalizer detects."""
    if encoding:
        return _validate_encoding(encoding)
    sample = upload.text_survey.non_ascii_block or upload.read_head()[:_ASCII_SAMPLE_BYTES]
    end = len(sample)
    while len(sample) == _BLOCK_BYTES and end and sample[end - 1] > 0x7F:
        end -= 2  # A full block may end inside a character.
    # The default threshold is for prose, and rejects tables that have many symbols.
    match = from_bytes(sample[:end], cp_isolation=_EXPORT_ENCODINGS, threshold=1.0).best()
    if match is None:
        detail = "The file is not text in UTF-8, UTF-16 or Windows-1252."
        raise make_option_error("encoding", detail, _ENCODING_HINT)
    if match.encoding == "cp1252":
        upload.warn(Message("encoding_inferred"))
    return match.encoding


def _validate_encoding(name: str) -> str:
    try:
        "a".encode(name).decode(name)
    except LookupError, ValueError:
        detail = f"There is no encoding {quote_text(name)}."
        raise make_option_error("encoding", detail, _ENCODING_HINT) from None
    return name


def iter_text_blocks(upload: Upload, encoding: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)()
    size, bytes_read = upload.size, 0
    try:
        for block in upload.iter_blocks():
            bytes_read += len(block)
            upload.on_progress(bytes_read / size)
            yield decoder.decode(block, final=bytes_read == size).replace("\ufeff", "")
    except UnicodeError:
        detail = f"The file is not valid {encoding}."
        raise make_option_error("encoding", detail, _ENCODING_HINT) from None


def make_long_line_error() -> InvalidError:
    return make_file_error("A line has millions of characters.", "Put each row on its own line.")


def iter_text_lines(upload: Upload, encoding: str) -> Iterator[str]:
    unfinished = ""
    for text in iter_text_blocks(upload, encoding):
        *lines, unfinished = io.StringIO(unfinished + text, newline="").readlines() or [""]
        if len(unfinished) > MAX_LINE_LENGTH:
            raise make_long_line_error()
        yield from lines
    yield unfinished.rstrip("\x1a")  # DOS ends a file with this.
