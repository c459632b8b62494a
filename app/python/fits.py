"""A fit as a Python user holds it."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any, overload

import pyarrow as pa

from app import __version__
from app.kinds import downloads
from app.kinds.kind import Context
from app.kinds.local import LocalFit
from app.kinds.packing import ABSENT_DATASET, pack_fit, unpack_fit
from app.kinds.parameters import flattened
from app.kinds.portable import export_fit
from app.kinds.quoting import Objects
from app.kinds.registry import get_kind
from app.kinds.results import Diagnostics
from app.kinds.shared.table_rows import TableRows
from app.problems import InputError, Notice, listed, quoted
from app.reports.formatting import text
from app.tabular.building import build_table
from app.tabular.reading import read_frame
from app.tabular.table import Table

File = str | PathLike[str]
_MOST_LINES = 12


@dataclass(frozen=True, repr=False, eq=False)
class Fit(LocalFit):
    """A request with its result. It holds on to its data, for `table` and for simulations; a pickle leaves that out."""

    data_hashes: Mapping[str, str] = field(default_factory=dict)
    created_at: datetime = field(default_factory=lambda: datetime.now(UTC))

    @property
    def parameters(self) -> Any:
        return self.result.parameters

    @property
    def diagnostics(self) -> Diagnostics:
        return self.result.diagnostics

    @property
    def warnings(self) -> Sequence[Notice]:
        return self.result.warnings

    @property
    def best(self) -> "Fit":
        """The model that a comparison chose, fitted to all the data."""
        if not self.result.companions:
            raise AttributeError(f"This {self.kind.name} fit chose no other model, so it has no `best`.")
        chosen = self.result.companions[0]
        return Fit(get_kind(chosen.kind), chosen.request, chosen.result, self.context, self.data_hashes)

    def table(self, name: str) -> pa.Table:
        """Return one of `table_names` as an Arrow table, which has `to_pandas` and `to_pylist`."""
        if name in self.kind.derived_tables:
            return self.kind.derived_tables[name](self.request, self.result, self.context)
        if name not in self.shown_tables:
            raise InputError(f"This fit has no table {quoted(name)}. It has {listed(self.table_names)}.")
        return self.shown_tables[name]

    @overload
    def quote(self, rows: list[dict[str, Any]]) -> list[dict[str, Any]]: ...
    @overload
    def quote(self, rows: Any) -> Any: ...
    def quote(self, rows: Any) -> Any:
        """Price each row. Records give records, a pandas or Polars frame gives its like, and any other table Arrow."""
        if isinstance(rows, list):
            return super().quote(rows)
        table = Table.of(read_frame(rows, self.context.limits).table)
        columns = TableRows(table).priced(self.quoter()) if len(table) else {}
        quotes = build_table(**{name: v.tolist() if isinstance(v, Objects) else v for name, v in columns.items()})
        if hasattr(rows, "iloc"):
            return quotes.to_pandas().set_axis(rows.index)
        return type(rows)(quotes) if type(rows).__module__.startswith("polars") else quotes

    def report(self, path: File | None = None) -> str:
        """Return the report as one HTML page, and write it to `path`."""
        from app.reports.page import Provenance, render_report

        return _written(render_report(self, Provenance(**self._provenance)).encode(), path).decode()

    def workbook(self, path: File | None = None) -> bytes:
        """Return the fit as an xlsx workbook, and write it to `path`."""
        return _written(downloads.workbook(self, self._provenance), path)

    def export(self, path: File | None = None) -> bytes:
        """Return the file that `credence.load` and `POST /v1/fits/import` read, and write it to `path`."""
        return _written(export_fit(self, self._provenance), path)

    @property
    def _provenance(self) -> dict[str, Any]:
        made = {"created_at": self.created_at, "version": __version__, "data_hashes": dict(self.data_hashes)}
        return {"fit_id": None, "name": self.request.name, **made}

    def __repr__(self) -> str:
        values = self.parameters.model_dump(mode="json", exclude={"standard_errors"})
        shown = [
            (each.by_term(self.terms), each.value) for each in flattened(values) if not isinstance(each.value, str)
        ]
        width = max((len(name) for name, _ in shown[:_MOST_LINES]), default=0)
        lines = [f"{self.kind.name} fit of {self.diagnostics.rows_used:,} rows"]
        lines += textwrap.wrap(text(self.kind.finding(self.request, self.result)), 100)
        lines += [f"  {text(name):<{width}}  {text(value)}" for name, value in shown[:_MOST_LINES]]
        lines += [f"  and {len(shown) - _MOST_LINES:,} more in .parameters"] * (len(shown) > _MOST_LINES)
        lines += [f"Tables: {', '.join(self.table_names)}"] * bool(self.table_names)
        for notice in self.warnings[:_MOST_LINES]:
            lines += textwrap.wrap(text(f"Warning ({notice.code}): {notice.message}"), 100, subsequent_indent="  ")
        lines += [f"And {len(self.warnings) - _MOST_LINES:,} more in .warnings"] * (len(self.warnings) > _MOST_LINES)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        # A frame keeps the report's style apart from the notebook's.
        style = "width:100%;height:640px;border:1px solid #ccc;background:#fff"
        return f'<iframe sandbox title="Report" style="{style}" srcdoc="{html.escape(self.report())}"></iframe>'

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (pack_fit(self), self.result, dict(self.data_hashes), self.created_at)


def _unpickled(packed: dict[str, Any], result: Any, data_hashes: Mapping[str, str], created_at: datetime) -> Fit:
    done = unpack_fit(packed, result.tables, ABSENT_DATASET)
    return Fit(done.kind, done.request, result, Context(without_data), data_hashes, created_at)


def without_data(name: str) -> Table:
    raise InputError("A pickled or exported fit does not hold its data. Fit it again.", code="data_not_exported")


def _written(content: bytes, path: File | None) -> bytes:
    if path is not None:
        Path(path).write_bytes(content)
    return content
