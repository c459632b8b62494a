"""Compressed files, whose size is counted as they are unpacked."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

from app.limits import MIB, Limits
from app.problems import InputError, listed
from app.tabular.cells import check_unpacked

_KEPT_WHILE_COUNTING = 64 * MIB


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


def unpacked(content: bytes, limits: Limits) -> bytes:
    """Return the file within a gzip or a zip of one file, and any other file as it is."""
    for _ in range(2):  # a client may compress a file that already was
        if content.startswith(b"\x1f\x8b"):
            content = _from_gzip(content, limits)
        elif content.startswith(b"PK\x03\x04") and (inner := _from_zip(content, limits)) is not None:
            content = inner
    return content


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise unreadable("The zip file uses an unusual compression. Send the table itself, or gzip it.")
    return archive.open(member)


def _from_gzip(content: bytes, limits: Limits) -> bytes:
    with unpacking("gzip file"):
        return _counted(lambda: gzip.GzipFile(fileobj=io.BytesIO(content)), limits)


def _from_zip(content: bytes, limits: Limits) -> bytes | None:
    with unpacking("workbook or zip file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [item for item in archive.infolist() if not item.is_dir() and "__MACOSX" not in item.filename]
        names = [member.filename for member in members]
        if "[Content_Types].xml" in names or "mimetype" in names:
            return None
        if len(members) != 1:
            raise unreadable(f"The zip file holds {listed(names, 10) or 'nothing'}. Send one table at a time.")
        return _counted(lambda: open_member(archive, members[0]), limits)


def _counted(opened: Callable[[], IO[bytes] | gzip.GzipFile], limits: Limits) -> bytes:
    """Unpack a large file twice, first only to count, so that one which is refused never fills the memory."""
    size, blocks = 0, []
    with opened() as stream:
        while block := stream.read(MIB):
            size += len(block)
            check_unpacked(size, limits)
            if size <= _KEPT_WHILE_COUNTING:
                blocks.append(block)
            elif size > limits.max_json_bytes and len(block) == MIB and b"\n" not in block and b"\r" not in block:
                raise unreadable("The unpacked file has a line of over a megabyte, so it is not a table.")
    if size <= _KEPT_WHILE_COUNTING:
        return b"".join(blocks)
    with opened() as stream:
        return stream.read(size)
