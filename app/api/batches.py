"""The body of a request for quotes, from one row to a batch that is parsed and priced a slice at a time."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime
from itertools import islice
from typing import Any

import orjson
from fastapi import Response
from pydantic import Field

from app.api.callers import Caller
from app.api.json_slices import SLICE_BYTES, Sliced
from app.api.routing import Moment
from app.kinds.quoting import Quoter, quote_json
from app.kinds.requests import Cell, Day, Strict
from app.kinds.validation import validated
from app.problems import InputError, ProblemError, TooLargeError
from app.store.rows import Record

_ROWS_ON_THE_LOOP = 100  # More than this would hold up other requests.
_MOST_FIELDS = 20  # enough to show what is wrong with a body that has more
_PROMPT_SECONDS = 0.01
_ROW = re.compile(r"\b([Rr]ow) (\d+)\b")


class QuoteRequest(Strict):
    rows: list[dict[str, Cell]] = Field(description="One record a quote, with the columns that the fit needs.")
    as_of: Moment | None = Field(None, description="For a model: quote as it would have been quoted at this time.")
    effective_date: Day | None = Field(
        None, description="For a model: the policies' date, which chooses the rates. By default, today."
    )


@dataclass(slots=True)
class Asked:
    rows: list[Record] | Sliced
    as_of: datetime | None = None
    effective_date: date | None = None


async def read_quotes(caller: Caller, answer: Callable[[Caller, Asked], Awaitable[Response]]) -> Response:
    """Read what a request asks for, and hold its body's share of the budget until it is answered."""
    request, bodies, began = caller.request, caller.service.quote_bodies, time.monotonic()
    if bodies.is_small(request):
        body = await bodies.small_json(request, "max_quotes")
        if time.monotonic() - began > _PROMPT_SECONDS:
            await caller.request.app.state.access.holder_of(caller.key, caller.patience)  # It may have been revoked.
        return await answer(caller, _asked(caller, body))
    async with bodies.json(request, "max_quotes") as body:
        if isinstance(body, Sliced):
            body = await _in_turn(caller, _envelope, body)
        await caller.request.app.state.access.holder_of(caller.key, caller.patience)
        return await answer(caller, _asked(caller, body))


async def priced(caller: Caller, quoter: Quoter, asked: Asked, source: Record) -> bytes:
    """Return the reply: the fields of `source`, and `quotes`."""
    rows = asked.rows
    if isinstance(rows, list):
        if len(rows) <= _ROWS_ON_THE_LOOP:
            return quote_json(quoter, rows, **source)
        whole: bytes = await _in_turn(caller, lambda: quote_json(quoter, rows, **source))
        return whole
    slices, pieces = _priced_slices(quoter, rows), []
    while (piece := await _in_turn(caller, next, slices, None)) is not None:
        pieces += [b",", piece]
    return b"".join([orjson.dumps({**source, "quotes": []}).removesuffix(b"]}"), *pieces[1:], b"]}"])


def _in_turn(caller: Caller, work: Callable[..., Any], *arguments: Any) -> "asyncio.Future[Any]":
    return asyncio.get_running_loop().run_in_executor(caller.service.quote_path.batch_thread, work, *arguments)


def _envelope(body: Sliced) -> Any:
    """Return a large body's own fields, with whatever is large in them still unparsed."""
    if body.is_array:
        return []
    return dict(islice((member for members in body.slices() for member in members.items()), _MOST_FIELDS))


def _asked(caller: Caller, body: Any) -> Asked:
    if type(body) is not dict:
        return Asked(validated(QuoteRequest, body).rows)
    rows: Any = body.get("rows")
    request = caller.request
    is_list = type(rows) is list or (isinstance(rows, Sliced) and rows.is_array)
    if is_list:
        most = caller.service.limits.max_quotes
        if (len(rows) if type(rows) is list else rows.count) > most:
            raise TooLargeError("The number of rows", most, "max_quotes")
        if type(rows) is list:
            _require_records(rows)
        if len(body) == 1 and not request.scope["query_string"]:
            return Asked(rows)
    for name, value in request.query_params.multi_items():
        if body.get(name) is not None:
            raise InputError(f"Give `{name}` once, in the query or in the body.", field=name[:80])
        body[name] = value  # A misspelt `as_of` is then refused, and not priced at today's rates.
    fields = validated(QuoteRequest, dict(islice(body.items(), _MOST_FIELDS)) | ({"rows": []} if is_list else {}))
    return Asked(rows, fields.as_of, fields.effective_date)


def _require_records(rows: list[Any]) -> None:
    if set(map(type, rows)) <= {dict}:
        return
    number, row = next((number, row) for number, row in enumerate(rows, 1) if type(row) is not dict)
    if isinstance(row, Sliced):
        raise ProblemError(413, "too_large", f"Row {number} is over {SLICE_BYTES:,} bytes. Send each risk as a row.")
    detail = f"Row {number} is not a record. Send each row as an object of columns and their values."
    raise InputError(detail, code="invalid_request", field="rows", row=number)


def _priced_slices(quoter: Quoter, rows: Sliced) -> Iterator[memoryview]:
    before = 0
    for part in rows.slices():
        try:
            _require_records(part)
            text = quote_json(quoter, part)
        except ProblemError as problem:
            raise _renumbered(problem, before) from None
        before += len(part)
        yield memoryview(text)[len(b'{"quotes":[') : -len(b"]}")]


def _renumbered(problem: ProblemError, before: int) -> ProblemError:
    """Count a slice's rows from the start of the batch."""

    def moved(message: str) -> str:
        return _ROW.sub(lambda found: f"{found[1]} {int(found[2]) + before}", message, count=1)

    faults = [replace(each, message=moved(each.message), row=each.row and each.row + before) for each in problem.faults]
    return ProblemError(problem.status, problem.code, moved(problem.detail), faults)
