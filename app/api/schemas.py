"""The shapes of replies, for the OpenAPI schema."""

import operator
from datetime import date, datetime
from functools import cache, reduce
from typing import Annotated, Any, Literal

from pydantic import Field, create_model

from app.kinds.registry import KIND_NAMES, all_kinds, get_kind
from app.kinds.requests import Cell
from app.kinds.results import Reply
from app.store import audit, calendar
from app.store.keys import Role

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
NextCursor = Annotated[str | None, Field(description="Send it as `cursor` for the next page. Null on the last.")]


class ProblemPlace(Reply):
    message: str
    field: str | None = Field(description="The field of the request.")
    row: int | None = Field(description="The row of the table, from 1, without the header.")
    column: str | None


class Problem(Reply):
    """An error, as in RFC 9457."""

    type: str
    title: str
    status: int
    code: str = Field(description="What programs test for.")
    detail: str = Field(description="The cause and the cure.")
    errors: list[ProblemPlace]
    fit: str | None = Field(None, description="The id of the failed fit, where one was stored.")


_PROBLEM = {"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}}
PROBLEMS: dict[int | str, dict[str, Any]] = {
    422: {"description": "The request is wrong, or the data cannot be fitted.", "content": _PROBLEM},
    "4XX": {
        "description": "Not allowed (401, 403), not found (404), not now (408, 409, 412) or past a limit (413, 429).",
        "content": _PROBLEM,
    },
    503: {"description": "The database is away, or the server is busy. See `Retry-After`.", "content": _PROBLEM},
    507: {"description": "A disk is full, and nothing was stored.", "content": _PROBLEM},
}


class Notice(Reply):
    code: str
    message: str


class DatasetColumn(Reply):
    name: str
    type: Literal["integer", "number", "text", "boolean", "date"]


class Dataset(Reply):
    id: str
    name: str | None
    created_at: datetime
    sha256: str = Field(description="Of the file as it was sent.")
    inline: bool = Field(description="True if it came inside a request for a fit. It then goes with its last fit.")
    rows: int
    columns: list[DatasetColumn]
    preview: list[dict[str, Cell]] = Field(description="The first rows, as they were read.")
    warnings: list[Notice] = Field(description="What was inferred about the file.")


class DatasetPage(Reply):
    items: list[Dataset]
    next_cursor: NextCursor


class FitSummary(Reply):
    id: str
    kind: str
    name: str | None
    status: Status
    progress: float = Field(description="From 0 to 1.")
    created_at: datetime
    created_by: str
    started_at: datetime | None
    finished_at: datetime | None
    version: str = Field(description="The version of Credence that ran it.")
    dataset: str | None
    request: dict[str, Any] = Field(description="With every default filled in. With `dataset`, it repeats the fit.")
    error: Problem | None


class FitPage(Reply):
    items: list[FitSummary]
    next_cursor: NextCursor


class ModelVersion(Reply):
    name: str
    version: int = Field(description="Counts every change to the model, from 1.")
    fit: str
    kind: str
    published_at: datetime
    published_by: str
    restores: int | None = Field(description="For a rollback, the version that it brought back.")
    note: str | None
    effective_from: date | None = Field(description="Null if it took effect when it was published.")
    status: calendar.Status = Field(
        description="An `expired` version still prices the dates that were its own, and a `replaced` one prices none."
    )
    latest_version: int = Field(description="The model's last change. In quotation marks, it is the ETag.")
    warnings: list[Notice] | None = Field(None, description="In the reply to a change: what its maker should know.")


class ModelPage(Reply):
    items: list[ModelVersion]
    next_cursor: NextCursor


class Key(Reply):
    id: str
    workspace: str
    role: Role
    name: str | None
    created_at: datetime
    revoked_at: datetime | None


class NewKey(Key):
    key: str = Field(description="The key itself. It is shown only this once.")


class KeyList(Reply):
    items: list[Key]


class AuditEvent(Reply):
    id: str
    created_at: datetime
    actor: str = Field(description="The key's name and id, or the account that ran a command.")
    action: audit.Action
    subject: str = Field(description="A model's name, or the id of a fit, dataset or key.")
    details: dict[str, Any]


class AuditPage(Reply):
    items: list[AuditEvent]
    next_cursor: NextCursor


def _any_of(models: list[Any]) -> Any:
    return reduce(operator.or_, dict.fromkeys(models))


@cache
def fit_model(kind_name: str) -> type[Reply]:
    kind, prefix = get_kind(kind_name), kind_name.title().replace("-", "")
    tables: dict[str, Any] = {}
    for name, row in kind.tables.items():
        table = create_model(
            f"{prefix}{name.title().replace('_', '')}Table",
            __base__=Reply,
            rows=(int | None, Field(description="Null for a table that is made when asked for.")),
            url=(str, ...),
            items=(list[row], Field(description="The first 100 rows.")),  # type: ignore[valid-type]
        )
        tables[name] = (table, None)
    result = create_model(
        f"{prefix}Result",
        __base__=Reply,
        parameters=(kind.parameters, ...),
        diagnostics=(kind.diagnostics, ...),
        warnings=(list[Notice], ...),
        tables=(create_model(f"{prefix}Tables", __base__=Reply, **tables), ...),
    )
    fields: dict[str, Any] = {"kind": Literal[kind_name], "request": kind.request, "result": result | None}
    return create_model(f"{prefix}Fit", __base__=FitSummary, **fields)


def any_fit() -> Any:
    return Annotated[_any_of([fit_model(name) for name in KIND_NAMES]), Field(discriminator="kind")]


def table_page() -> type[Reply]:
    row = _any_of([row for kind in all_kinds() for row in kind.tables.values()])
    fields: dict[str, Any] = {"items": list[row], "next_cursor": NextCursor}  # type: ignore[valid-type]
    return create_model("TablePage", __base__=Reply, **fields)


@cache
def quotes_model() -> type[Reply]:
    quote = _any_of([kind.quote for kind in all_kinds() if kind.quote])
    return create_model(
        "Quotes",
        __base__=Reply,
        fit=(str, Field(description="The fit that priced them.")),
        model=(str | None, Field(None, description="When asked for by a model's name: that name.")),
        model_version=(int | None, Field(None, description="When asked for by a model's name: its version.")),
        effective_date=(date | None, Field(None, description="When asked for by a model's name: the date priced.")),
        stale=(bool, Field(False, description="True if the database was away, so that a change may have been missed.")),
        quotes=(list[quote], Field(description="One for each row, in order.")),  # type: ignore[valid-type]
    )
