"""What the queries of datasets and fits share: finding a workspace's row, paging by age, and chunked content."""

import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import IO, Any, TypeAlias

import sqlalchemy as sa

from app.problems import InputError, ProblemError, quoted

Record: TypeAlias = dict[str, Any]
Content: TypeAlias = bytes | memoryview | IO[bytes]
LATEST = "latest"  # stands for the id of a workspace's newest upload or finished fit
_ID = re.compile(r"[0-9a-f-]{36}")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_CHUNK_BYTES = 2**23  # Both databases cap one value at 1 GB.


def new_id() -> str:
    return str(uuid.uuid4())


def not_found(what: str, identifier: str) -> ProblemError:
    detail = f"There is no {what} {quoted(identifier)}. `GET /v1/{what}s` lists those that you can use."
    return ProblemError(404, "not_found", detail)


def records(connection: sa.Connection, query: sa.Executable) -> list[Record]:
    return [dict(row) for row in connection.execute(query).mappings()]


def find(connection: sa.Connection, table: sa.Table, query: sa.Select[*tuple[Any, ...]], identifier: str) -> Record:
    """Return the row of `query` with that id, or its newest for `LATEST`."""
    found = []
    if identifier == LATEST:
        found = records(connection, query.order_by(table.c.created_at.desc()).limit(1))
    elif _ID.fullmatch(identifier):
        found = records(connection, query.where(table.c.id == identifier))
    if not found:
        raise not_found(table.name.removesuffix("s"), identifier)
    return found[0]


def refuse_latest(identifier: str) -> None:
    if identifier == LATEST:
        raise InputError("`latest` may be a colleague's work by now, so this route needs the id itself.", field="id")


def page_by_age(
    connection: sa.Connection, table: sa.Table, query: sa.Select[*tuple[Any, ...]], limit: int, cursor: str | None
) -> Record:
    """Return `{items, next_cursor}`, newest first. Rows that are added meanwhile do not shift the pages."""
    if cursor:
        if not (parts := re.fullmatch(rf"([0-9]{{1,17}})_({_ID.pattern})", cursor)):
            raise bad_cursor()
        created_at = _EPOCH + int(parts[1]) * _MICROSECOND
        query = query.where(sa.tuple_(table.c.created_at, table.c.id) < (created_at, parts[2]))
    items = records(connection, query.order_by(table.c.created_at.desc(), table.c.id.desc()).limit(limit + 1))
    if len(items) <= limit:
        return {"items": items, "next_cursor": None}
    last = items[limit - 1]
    return {"items": items[:limit], "next_cursor": f"{(last['created_at'] - _EPOCH) // _MICROSECOND}_{last['id']}"}


def bad_cursor() -> InputError:
    return InputError(
        "`cursor` must be the `next_cursor` of the previous page.", code="invalid_request", field="cursor"
    )


def write_contents(connection: sa.Connection, chunks: sa.Table, owner_id: str, contents: Mapping[str, Content]) -> None:
    insert = chunks.insert()
    for name, content in contents.items():
        for position, chunk in enumerate(_chunks_of(content)):
            connection.execute(insert, {"owner_id": owner_id, "name": name, "position": position, "content": chunk})


def _chunks_of(content: Content) -> Iterator[bytes]:
    source: Any = content
    if hasattr(source, "read"):
        source.seek(0)
        return iter(lambda: source.read(_CHUNK_BYTES), b"")
    view = memoryview(source).cast("B")
    return (bytes(view[start : start + _CHUNK_BYTES]) for start in range(0, len(view), _CHUNK_BYTES))


def read_contents(
    connection: sa.Connection, chunks: sa.Table, owner_id: str, *conditions: sa.ColumnElement[bool]
) -> dict[str, bytes]:
    query = sa.select(chunks.c.name, chunks.c.content).where(chunks.c.owner_id == owner_id, *conditions)
    query = query.order_by(chunks.c.name, chunks.c.position)  # as in the index, so that no content is sorted
    parts: dict[str, list[bytes]] = {}
    for name, content in connection.execute(query):
        parts.setdefault(name, []).append(content)
    return {name: b"".join(pieces) for name, pieces in parts.items()}


def conflict(code: str, detail: str, blockers: Sequence[str] = ()) -> ProblemError:
    named = f" They include {', '.join(blockers)}." if blockers else ""
    return ProblemError(409, code, detail + named)
