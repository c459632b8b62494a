"""The parameters and tables of any kind of fit, as rows of text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.kinds.downloads import flattened
from app.kinds.kind import Fit
from app.problems import quoted
from app.reports.formatting import NOTHING, column_format, heading, number, shortened, text
from app.reports.plots.rows import numbers
from app.tabular.exports import spread

_ALL_ROWS, _SOME_ROWS = 45, 20  # a table is shown whole up to the first, and otherwise cut to the second
_MOST_COLUMNS, _MOST_PARTS = 11, 24
_HEADLINES = ("reserve", "standard_error", "discounted_reserve")
_SIZES = ("weight", "exposure", "reserve")
_NULL_CASE = re.compile(r"(^| )Null [^.]*\.$")  # a parameter that is null is not shown
# Long tables that a plot shows better.
_PLOTTED = ("projection", "estimates", "fitted", "ratios", "lags", "quintiles", "periods", "relativities")


@dataclass(frozen=True)
class Parameter:
    name: str  # empty after the first part of a list or matrix
    part: str
    estimate: str
    standard_error: str
    meaning: str = ""
    rows: int = 1  # that the meaning stands beside


@dataclass(frozen=True)
class Listing:
    title: str
    note: str
    headings: list[str]
    is_numeric: list[bool]
    rows: list[tuple[str, ...]]
    failures: list[str]


def parameters(fit: Fit) -> list[Parameter]:
    values = fit.result.parameters.model_dump(mode="json")
    terms, fields = values.pop("terms", None), type(fit.result.parameters).model_fields
    values = {name: values[name] for name in _HEADLINES if name in values} | values
    errors = dict(flattened(values.pop("standard_errors", None) or {}, terms))
    rows = []
    for name, found in groupby(flattened(values, terms), key=lambda item: item[0].partition("[")[0]):
        parts = list(_upper_triangle(list(found), name))
        for at, (path, part, value) in enumerate(parts[:_MOST_PARTS]):
            title, meaning = ("", "") if at else (heading(name), _NULL_CASE.sub("", fields[name].description or ""))
            error = number(errors[path], 3) if path in errors else ""
            shown = shortened(text(part), 50), shortened(text(value), 60), error
            rows.append(Parameter(title, *shown, meaning, min(len(parts), _MOST_PARTS + 1)))
        if len(parts) > _MOST_PARTS:
            rows.append(Parameter("", f"and {len(parts) - _MOST_PARTS:,} more", "", ""))
    return rows


def diagnostics(fit: Fit) -> list[tuple[str, str]]:
    values = flattened(fit.result.diagnostics.model_dump(mode="json", exclude={"seconds"}), None)
    shown = [(name, value) for name, value in values if (name, value) != ("iterations", 0)][:_MOST_PARTS]
    return [
        (text(heading(name)), number(value, 7 if abs(value) > 100 else 4) if type(value) is float else text(value))
        for name, value in shown
    ]


def listings(fit: Fit) -> list[Listing]:
    terms = getattr(fit.result.parameters, "terms", None)
    shown = ((name, table) for name, table in fit.result.tables.items() if table.num_rows and name[0] != "_")
    wanted = ((name, table) for name, table in shown if name not in _PLOTTED and (name, len(table)) != ("groups", 1))
    return [_listing(name, table, terms) for name, table in wanted]


def _upper_triangle(found: list[tuple[str, Any]], name: str) -> Iterator[tuple[str, str, Any]]:
    seen = set()
    for path, value in found:
        keys = path[len(name) + 1 : -1].split("][")
        if (tuple(keys[::-1]), value) not in seen:
            seen.add((tuple(keys), value))
            yield path, ", ".join(keys), value


def _listing(name: str, table: pa.Table, terms: list[str] | None) -> Listing:
    table, failures = _without_failures(table)
    notes, count = [], table.num_rows
    if count > _ALL_ROWS:
        size = next((column for column in _SIZES if column in table.column_names), None)
        if size is None or name == "origins":
            table = table[: 3 * _ALL_ROWS if name in ("coefficients", "origins", "scores") else _ALL_ROWS]
            notes += [f"The first {table.num_rows} of {count:,} rows."] * (table.num_rows < count)
        else:
            table = table.take(pc.sort_indices(table, [(size, "descending")])[:_SOME_ROWS])
            notes.append(f"The {_SOME_ROWS} of {count:,} rows with the largest {size}.")
    fields = [field for field in table.column_names if not _is_undiscounted(field, table)]
    if "relativity" in fields:  # the interval is the estimate's, and must not seem to be the relativity's
        fields = sorted(fields, key=("p_value", "relativity").__contains__)
    columns = [column for field in fields for column in _columns(field, table, terms)]
    if len(columns) > _MOST_COLUMNS:
        notes.append(f"Not shown: {'; '.join(title for title, _, _ in columns[_MOST_COLUMNS:])}.")
    headings, is_numeric, cells = zip(*columns[:_MOST_COLUMNS], strict=True) if columns else ((), (), ())
    note = " ".join([*notes, "The export holds the whole table."]) if notes else ""
    return Listing(heading(name), note, list(headings), list(is_numeric), list(zip(*cells, strict=True)), failures)


def _without_failures(table: pa.Table) -> tuple[pa.Table, list[str]]:
    """Return the triangles or candidates that were fitted, and a sentence for each of the others."""
    if "status" not in table.column_names:
        return table, []
    has_failed = pc.equal(table.column("status"), "failed")
    failed, cause = table.filter(has_failed), "reason" if "reason" in table.column_names else "error"
    sentences = [
        f"{quoted(text(row[table.column_names[0]]))} failed. {shortened(text(row[cause]), 600)}"
        for row in failed[:_SOME_ROWS].to_pylist()
    ]
    sentences += [f"And {len(failed) - _SOME_ROWS:,} more failed."] * (len(failed) > _SOME_ROWS)
    return table.filter(pc.invert(has_failed)).drop_columns("status"), sentences


def _is_undiscounted(name: str, table: pa.Table) -> bool:
    twin = {"discounted": "amount", "discounted_reserve": "reserve"}.get(name, "")
    return twin in table.column_names and np.allclose(numbers(table, name), numbers(table, twin), rtol=1e-12, atol=0)


def _columns(name: str, table: pa.Table, terms: list[str] | None) -> Iterator[tuple[str, bool, list[str]]]:
    """Yield the heading, the alignment and the cells of what a column shows. Matrices and requests are left out."""
    column = table.column(name)
    values, items = column.to_pylist(), getattr(column.type, "value_type", None)
    if name == "request" or all(value in (None, []) for value in values):
        return
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        yield heading(name), True, _numbers(name, values)
    elif items is not None and pa.types.is_floating(items):
        parts = spread(table.select([name]), terms[1:] if terms and name == "growth_rates" else terms)
        for part, cells in list(parts.to_pydict().items())[:4]:
            yield f"{heading(name)}: {shortened(text(part[len(name) + 1 : -1]), 20)}", True, _numbers(name, cells)
    elif pa.types.is_struct(column.type):
        yield shortened(text(", ".join(field.name for field in column.type)), 120), False, _labels(values, 120)
    elif items is None or not pa.types.is_nested(items) or pa.types.is_struct(items):
        yield heading(name), False, _labels(values, 60)


def _labels(values: list[Any], longest: int) -> list[str]:
    return [shortened(text(value), longest) for value in values]


def _numbers(name: str, values: list[float | None]) -> list[str]:
    if name == "p_value":
        return [NOTHING if value is None else "< 0.001" if value < 0.001 else f"{value:.3f}" for value in values]
    if name in ("bias", "mse", "truth", "monte_carlo_error", "estimate", "lower", "upper") and _differ_widely(values):
        return [NOTHING if value is None else number(value, 4) for value in values]
    formatted = column_format(value for value in values if value is not None)
    return [NOTHING if value is None else formatted(value) for value in values]


def _differ_widely(values: list[float | None]) -> bool:
    sizes = [abs(value) for value in values if value]
    return bool(sizes) and max(sizes) > 1e4 * min(sizes)
