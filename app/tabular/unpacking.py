"""Compressed files, whose size is counted as they are unpacked."""

import gzip
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

from app.limits import MIB, Limits
from app.problems import InputError, listed
from app.tabular.cells import check_unpacked

_KEPT_WHILE_COUNTING = 64 * MIB
_KEPT_IN_MEMORY = 16 * MIB


def unreadable(detail: str) -> InputError:
    return InputError(detail, code="unreadable_file")


@contextmanager
def unpacking(what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError, KeyError) as error:
        raise unreadable(f"The {what} is damaged, incomplete or encrypted. Save and send it again.") from error


def temporary_file(files: ExitStack) -> IO[bytes]:
    return files.enter_context(tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY))


def peek(file: IO[bytes], size: int) -> bytes:
    start, head = file.tell(), file.read(size)
    file.seek(start)
    return head


def unpacked(file: IO[bytes], limits: Limits, files: ExitStack) -> IO[bytes]:
    """Return the file within a gzip or a zip of one file, and any other file as it is."""
    for _ in range(2):  # a client may compress a file that already was
        if peek(file, 2) == b"\x1f\x8b":
            file = _from_gzip(file, limits, files)
        elif peek(file, 4) == b"PK\x03\x04":
            file = _from_zip(file, limits, files)
        file.seek(0)
    return file


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise unreadable("The zip file uses an unusual compression. Send the table itself, or gzip it.")
    return archive.open(member)


def _from_gzip(file: IO[bytes], limits: Limits, files: ExitStack) -> IO[bytes]:
    with unpacking("gzip file"), gzip.GzipFile(fileobj=file, mode="rb") as stream:
        return _counted(stream, limits, files)


def _from_zip(file: IO[bytes], limits: Limits, files: ExitStack) -> IO[bytes]:
    with unpacking("workbook or zip file"), zipfile.ZipFile(file) as archive:
        members = [item for item in archive.infolist() if not item.is_dir() and "__MACOSX" not in item.filename]
        names = [member.filename for member in members]
        if "[Content_Types].xml" in names or "mimetype" in names:
            return file
        if len(members) != 1:
            raise unreadable(f"The zip file holds {listed(names, 10) or 'nothing'}. Send one table at a time.")
        with open_member(archive, members[0]) as stream:
            return _counted(stream, limits, files)


def _counted(stream: IO[bytes] | gzip.GzipFile, limits: Limits, files: ExitStack) -> IO[bytes]:
    """Unpack a large file twice, first only to count, so that one which is refused never fills the disk."""
    size, inner = 0, temporary_file(files)
    while block := stream.read(MIB):
        size += len(block)
        check_unpacked(size, limits)
        if size <= _KEPT_WHILE_COUNTING:
            inner.write(block)
        elif size > limits.max_json_bytes and len(block) == MIB and b"\n" not in block and b"\r" not in block:
            raise unreadable("The unpacked file has a line of over a megabyte, so it is not a table.")
    if size > inner.tell():
        stream.seek(inner.tell())
        shutil.copyfileobj(stream, inner, MIB)
    return inner
