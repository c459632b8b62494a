"""The parameters and tables of any kind of fit, as rows of text."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from app.kinds.declarations import Listing
from app.kinds.kind import Fit
from app.kinds.parameters import ParameterValue, flattened
from app.problems import quoted
from app.reports.formatting import NOTHING, column_format, heading, number, shortened, text
from app.tabular.exports import spread

_ALL_ROWS, _SOME_ROWS = 45, 20  # a table is shown whole up to the first, and otherwise cut to the second
_MOST_COLUMNS, _MOST_PARTS = 11, 24
_NULL_CASE = re.compile(r"(^| )Null [^.]*\.$")  # a parameter that is null is not shown


@dataclass(frozen=True)
class Parameter:
    name: str  # empty after the first part of a list or matrix
    part: str
    estimate: str
    standard_error: str
    meaning: str = ""
    rows: int = 1  # that the meaning stands beside


@dataclass(frozen=True)
class ListedTable:
    title: str
    note: str
    headings: list[str]
    is_numeric: list[bool]
    rows: list[tuple[str, ...]]
    failures: list[str]


def parameters(fit: Fit) -> list[Parameter]:
    values, fields = fit.result.parameters.model_dump(mode="json"), type(fit.result.parameters).model_fields
    values = {name: values[name] for name in fit.kind.report.headlines} | values
    # The terms label the other parameters' parts.
    values = {
        name: value for name, value in values.items() if value != fit.terms and name not in fit.kind.report.omitted
    }
    errors = {each.by_position: each.value for each in flattened(values.pop("standard_errors", None) or {})}
    rows = []
    for name, found in groupby(flattened(values), key=lambda each: each.name):
        parts = list(_upper_triangle(found))
        for at, each in enumerate(parts[:_MOST_PARTS]):
            part = ", ".join(each.named_keys(fit.terms)) if each.lag is None else f"lag {each.lag}"
            title, meaning = ("", "") if at else (heading(name), _NULL_CASE.sub("", fields[name].description or ""))
            error = number(errors[each.by_position], 3) if each.by_position in errors else ""
            shown = shortened(text(part), 50), shortened(text(each.value), 60), error
            rows.append(Parameter(title, *shown, meaning, min(len(parts), _MOST_PARTS + 1)))
        if len(parts) > _MOST_PARTS:
            rows.append(Parameter("", f"and {len(parts) - _MOST_PARTS:,} more", "", ""))
    return rows


def diagnostics(fit: Fit) -> list[tuple[str, str]]:
    values = flattened(fit.result.diagnostics.model_dump(mode="json", exclude={"seconds"}))
    shown = [(each.by_term(), each.value) for each in values if each != ("iterations", (), 0)][:_MOST_PARTS]
    return [
        (text(heading(name)), number(value, 7 if abs(value) > 100 else 4) if type(value) is float else text(value))
        for name, value in shown
    ]


def listings(fit: Fit) -> list[ListedTable]:
    ways = {name: fit.kind.report.listings.get(name, Listing()) for name in fit.shown_tables}
    tables = [(name, table) for name, table in fit.shown_tables.items() if len(table) and ways[name].columns(table)]
    return [_listing(name, table, ways[name], fit.terms) for name, table in tables]


def _upper_triangle(found: Iterable[ParameterValue]) -> Iterator[ParameterValue]:
    seen = set()
    for each in found:
        if (each.keys[::-1], each.value) not in seen:
            seen.add((each.keys, each.value))
            yield each


def _listing(name: str, table: pa.Table, way: Listing, terms: list[str] | None) -> ListedTable:
    fields = way.columns(table)
    table, failures = _without_failures(table, way.failure) if way.failure else (table, [])
    notes, count = [], table.num_rows
    if count > _ALL_ROWS:
        size = next((column for column in way.largest if column in table.column_names), None)
        if size is None:
            table = table[: way.most_rows]
            notes += [f"The first {table.num_rows} of {count:,} rows."] * (table.num_rows < count)
        else:
            table = table.take(pc.sort_indices(table, [(size, "descending")])[:_SOME_ROWS])
            notes.append(f"The {_SOME_ROWS} of {count:,} rows with the largest {size}.")
    fields = [field for field in fields if field in table.column_names]
    columns = [column for field in fields for column in _columns(field, table, terms, way.mixed_units)]
    if len(columns) > _MOST_COLUMNS:
        notes.append(f"Not shown: {'; '.join(title for title, _, _ in columns[_MOST_COLUMNS:])}.")
    headings, is_numeric, cells = zip(*columns[:_MOST_COLUMNS], strict=True) if columns else ((), (), ())
    note = " ".join([*notes, "The export holds the whole table."]) if notes else ""
    return ListedTable(heading(name), note, list(headings), list(is_numeric), list(zip(*cells, strict=True)), failures)


def _without_failures(table: pa.Table, cause: str) -> tuple[pa.Table, list[str]]:
    """Return the rows that succeeded, and a sentence for each of the others."""
    has_failed = pc.equal(table.column("status"), "failed")
    failed = table.filter(has_failed)
    sentences = [
        f"{quoted(text(row[table.column_names[0]]))} failed. {shortened(text(row[cause]), 600)}"
        for row in failed[:_SOME_ROWS].to_pylist()
    ]
    sentences += [f"And {len(failed) - _SOME_ROWS:,} more failed."] * (len(failed) > _SOME_ROWS)
    return table.filter(pc.invert(has_failed)).drop_columns("status"), sentences


def _columns(
    name: str, table: pa.Table, terms: list[str] | None, mixed_units: bool
) -> Iterator[tuple[str, bool, list[str]]]:
    """Yield the heading, the alignment and the cells of what a column shows. Matrices are left out."""
    column = table.column(name)
    values, items = column.to_pylist(), getattr(column.type, "value_type", None)
    if all(value in (None, []) for value in values):
        return
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        yield heading(name), True, _numbers(name, values, mixed_units)
    elif items is not None and pa.types.is_floating(items):
        width = max(len(value or ()) for value in values)
        parts = spread(table.select([name]), terms[1:] if terms and width < len(terms) else terms)  # slopes only
        for part, cells in list(parts.to_pydict().items())[:4]:
            yield (
                f"{heading(name)}: {shortened(text(part[len(name) + 1 : -1]), 20)}",
                True,
                _numbers(name, cells, mixed_units),
            )
    elif pa.types.is_struct(column.type):
        yield shortened(text(", ".join(field.name for field in column.type)), 120), False, _labels(values, 120)
    elif items is None or not pa.types.is_nested(items) or pa.types.is_struct(items):
        yield heading(name), False, _labels(values, 60)


def _labels(values: list[Any], longest: int) -> list[str]:
    return [shortened(text(value), longest) for value in values]


def _numbers(name: str, values: list[float | None], mixed_units: bool) -> list[str]:
    if name == "p_value":
        return [NOTHING if value is None else "< 0.001" if value < 0.001 else f"{value:.3f}" for value in values]
    if mixed_units and _differ_widely(values):
        return [NOTHING if value is None else number(value, 4) for value in values]
    formatted = column_format(value for value in values if value is not None)
    return [NOTHING if value is None else formatted(value) for value in values]


def _differ_widely(values: list[float | None]) -> bool:
    sizes = [abs(value) for value in values if value]
    return bool(sizes) and max(sizes) > 1e4 * min(sizes)
