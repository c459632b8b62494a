"""A fit's tables as files, and the whole fit as one workbook."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa

from app.kinds.kind import Fit
from app.tabular.exports import ExportFormat, export_table, export_workbook


def table_file(fit: Fit, name: str, table: pa.Table, format: ExportFormat) -> bytes:
    return export_table(table, format, name, axis_names=_axis_names(fit))


def workbook(fit: Fit, provenance: Mapping[str, Any]) -> bytes:
    result, names = fit.result, _axis_names(fit)
    figures = {**result.parameters.model_dump(mode="json"), **result.diagnostics.model_dump(mode="json")}
    about = {"kind": fit.kind.name, "finding": fit.kind.finding(fit.request, result), **provenance}
    about |= {
        "method": fit.kind.reference(fit.request),
        "request": json.dumps(fit.request.settings(), ensure_ascii=False),
    }
    sheets = {
        "about": _text_table(("item", "value"), [(item, str(value)) for item, value in flattened(about, None)]),
        "parameters": _figure_table(list(flattened(figures, names))),
        "warnings": _text_table(("code", "message"), [(notice.code, notice.message) for notice in result.warnings]),
    }
    return export_workbook(sheets | fit.shown_tables, axis_names=names)


def flattened(value: Any, axis_names: list[str] | None, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each defined scalar in nested JSON with its path, such as `between_covariance[Intercept][quarter]`."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from flattened(item, axis_names, f"{path}[{key}]" if path else key)
    elif isinstance(value, list):
        by_term = axis_names and len(value) == len(axis_names) and "correlations" not in path
        for key, item in zip(axis_names if axis_names and by_term else range(1, len(value) + 1), value, strict=True):
            yield from flattened(item, axis_names, f"{path}[{key}]")
    elif value is not None:
        yield path, value


def _axis_names(fit: Fit) -> list[str] | None:
    return getattr(fit.result.parameters, "terms", None)


def _text_table(names: tuple[str, str], rows: list[tuple[str, str]]) -> pa.Table:
    return pa.table({name: pa.array([row[i] for row in rows], pa.string()) for i, name in enumerate(names)})


def _figure_table(rows: list[tuple[str, Any]]) -> pa.Table:
    numbers = [None if isinstance(value, str | bool) else float(value) for _, value in rows]
    texts = [str(value) if isinstance(value, str | bool) else None for _, value in rows]
    names = [name for name, _ in rows]
    return pa.table(
        {"parameter": names, "value": pa.array(numbers, pa.float64()), "text": pa.array(texts, pa.string())}
    )
