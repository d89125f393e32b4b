"""Reads zip archives, within size limits."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from io import BytesIO
from posixpath import commonpath, splitext
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo, is_zipfile

from service.imports import limits
from service.imports.errors import make_file_error
from service.imports.formats.upload import Upload

ZIP_START = b"PK\x03\x04"
_WORKBOOK_MARKS = {"[Content_Types].xml", "mimetype"}
_ZIP_REMEDY = "Pack it again as a plain zip with no password, or send the files one by one."


@contextmanager
def _translate_zip_errors() -> Iterator[None]:
    try:
        yield
    except BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError:
        raise make_file_error(
            "The file is not a readable xlsx workbook or zip.", _ZIP_REMEDY
        ) from None


def is_archive(upload: Upload) -> bool:
    if not upload.read_head().startswith(ZIP_START):
        return False
    with _translate_zip_errors(), ZipFile(upload.file) as archive:
        return not _WORKBOOK_MARKS & set(archive.namelist())


def unpack_archive(upload: Upload) -> dict[str, Upload]:
    """Return the files by path, without the extension and any common directory."""
    with _translate_zip_errors(), ZipFile(upload.file) as archive:
        entries = [
            entry
            for entry in archive.infolist()
            if entry.file_size and not entry.filename.rpartition("/")[2].startswith(".")
        ]
        limits.ARCHIVE_FILES.check_count(len(entries))
        limits.ARCHIVE_BYTES.check_count(sum(entry.file_size for entry in entries))
        common_directory = commonpath(
            [f"/{entry.filename.rpartition('/')[0]}" for entry in entries] or ["/"]
        )
        files: dict[str, Upload] = {}
        workbook_bytes = 0
        for entry in entries:
            content = BytesIO(read_entry(archive, entry))
            if content.getvalue().startswith(ZIP_START) and is_zipfile(content):
                workbook_bytes += sum(part.file_size for part in ZipFile(content).infolist())
                limits.ARCHIVE_WORKBOOK_BYTES.check_count(workbook_bytes)
            name = splitext(
                path := f"/{entry.filename}".removeprefix(common_directory).lstrip("/")
            )[0]
            files[path if name in files else name] = replace(
                upload, file=content, workbook_rows={}, is_in_archive=True
            )
        return files


def read_entry(archive: ZipFile, entry: ZipInfo) -> bytes:
    # Only deflate limits its output to the requested size, whatever an entry declares.
    if entry.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
        raise make_file_error("The archive is compressed in an unusual way.", _ZIP_REMEDY)
    with archive.open(entry) as stream:
        return stream.read(entry.file_size)
