"""A fit's tables as files, and the whole fit as one workbook."""

import json
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from app.kinds.kind import Fit
from app.kinds.parameters import ParameterValue, flattened
from app.tabular.exports import ExportFormat, export_table, export_workbook


def table_file(fit: Fit, name: str, table: pa.Table, format: ExportFormat) -> bytes:
    return export_table(table, format, name, axis_names=fit.terms)


def workbook(fit: Fit, provenance: Mapping[str, Any]) -> bytes:
    result, names = fit.result, fit.terms
    figures = {**result.parameters.model_dump(mode="json"), **result.diagnostics.model_dump(mode="json")}
    about = {"kind": fit.kind.name, "finding": fit.kind.finding(fit.request, result), **provenance}
    about |= {
        "method": fit.kind.reference(fit.request),
        "request": json.dumps(fit.request.settings(), ensure_ascii=False),
    }
    sheets = {
        "about": _text_table(("item", "value"), [(each.by_term(), str(each.value)) for each in flattened(about)]),
        "parameters": _figure_table(list(flattened(figures)), names),
        "warnings": _text_table(("code", "message"), [(notice.code, notice.message) for notice in result.warnings]),
    }
    return export_workbook(sheets | fit.shown_tables, axis_names=names)


def _text_table(names: tuple[str, str], rows: list[tuple[str, str]]) -> pa.Table:
    return pa.table({name: pa.array([row[i] for row in rows], pa.string()) for i, name in enumerate(names)})


def _figure_table(rows: list[ParameterValue], terms: list[str] | None) -> pa.Table:
    values = [each.value for each in rows]
    columns = {
        "parameter": [each.by_term(terms) for each in rows],
        "value": pa.array([None if isinstance(v, str | bool) else float(v) for v in values], pa.float64()),
        "text": pa.array([str(v) if isinstance(v, str | bool) else None for v in values], pa.string()),
    }
    lags = [each.lag for each in rows]
    return pa.table(columns | ({"lag": pa.array(lags, pa.int64())} if any(lags) else {}))
