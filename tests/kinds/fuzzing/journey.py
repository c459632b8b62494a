"""All that the service does with a request, without the server: fit, store, quote, download, report and build on it."""

from contextlib import suppress
from datetime import UTC, datetime

import orjson
from pydantic_core import to_json

from app.api.schemas import fit_model
from app.jobs import packing
from app.kinds.downloads import table_file, workbook
from app.kinds.impact import Impact, ImpactRequest, measure_impact
from app.kinds.kind import Context, Fit
from app.kinds.quoting import LARGE_BATCH, quote_json
from app.kinds.registry import get_kind
from app.kinds.validation import validated
from app.limits import Limits
from app.problems import ProblemError
from app.reports.page import Provenance, render_report
from app.store.rows import not_found
from app.tabular.reading import read_inline
from app.tabular.table import Table
from tests.kinds.fuzzing.mutations import odd_row, records_of, sources

PROVENANCE = {"fit_id": "f", "name": None, "created_at": datetime.now(UTC), "version": "1", "data_hashes": {}}


class Journey:
    def __init__(self, random):
        self.random, self.tables, self.fits = random, {}, {}
        self.context = Context(self.tables.__getitem__, self.stored_fit)

    def stored_fit(self, identifier):
        if identifier not in self.fits:
            raise not_found("fit", identifier)
        return self.fits[identifier]

    def fit(self, kind_name, fields):
        """Return the fit as it comes back from storage, having checked its reply against the schema."""
        kind = get_kind(kind_name)
        request = validated(kind.request, fields)
        for source in request.sources().values():
            if source.data is None:
                continue
            name = f"table {len(self.tables)}"
            self.tables[name] = Table.of(read_inline(source.data, Limits()).table)
            source.data, source.dataset = None, name
        fit = kind.run(packing.unpack_request(_record(kind_name, request)), self.context)
        for companion in fit.result.companions:
            _stored(Fit(get_kind(companion.kind), companion.request, companion.result))
        return _stored(fit)

    def quote(self, fit, fields, example_rows):
        if not fit.kind.quote:
            return
        own = records_of(sources(fields)[-1]["data"]) if sources(fields) else example_rows  # A plan needs no book.
        rows = [*example_rows[:2], own[0], own[-1], *({**own[0], **row} for row in example_rows[:1])]
        quoter, priced = fit.quoter(), []
        for row in [*rows, *(odd_row(self.random.choice(rows), self.random) for _ in range(8)), {}]:
            with suppress(ProblemError):
                priced.append((row, *_quotes(quoter, [row])))
                fit.kind.quote.model_validate(priced[-1][1])
        if priced:
            batch = (priced * LARGE_BATCH)[:LARGE_BATCH]
            quotes = _quotes(quoter, [row for row, _ in batch])
            for quote, (_, alone) in zip(quotes, priced, strict=False):
                fit.kind.quote.model_validate(quote)
                assert abs(quote["premium"] - alone["premium"]) <= 1e-6 * abs(alone["premium"]), "batch differs"
        for book in ({}, {"data": rows, "weight": self.random.choice([None, *own[0]])}):
            with suppress(ProblemError):
                request = validated(ImpactRequest, {"fit": "f", **book})
                impact = measure_impact(("f", fit), ("f", fit), request, self.context)
                Impact.model_validate_json(to_json(impact, inf_nan_mode="null"))

    def download(self, fit):
        tables = {name: table for name, table in fit.result.tables.items() if name in fit.table_names}
        for name, derive in fit.kind.derived_tables.items():
            with suppress(ProblemError):
                tables[name] = derive(fit.request, fit.result, self.context)
        for name, table in tables.items():
            for row in table[-20:].to_pylist():
                fit.kind.tables[name].model_validate_json(to_json(row, inf_nan_mode="null"))
            table_file(fit, name, table, self.random.choice(["csv", "xlsx", "parquet"]))
        workbook(fit, PROVENANCE)

    def report(self, fit):
        return render_report(fit, Provenance(**PROVENANCE))


def _quotes(quoter, rows):
    return orjson.loads(quote_json(quoter, rows))["quotes"]


def _record(kind_name, request):
    settings = orjson.loads(to_json(request.settings()))
    return {"kind": kind_name, "request": settings, "dataset": getattr(request, "dataset", None)}


def _stored(fit):
    summary, contents = packing.pack_result(fit)
    shown = orjson.loads(to_json(summary, inf_nan_mode="null"))
    tables = {name: {**table, "url": ""} for name, table in shown["tables"].items()}
    fit_model(fit.kind.name).model_fields["result"].annotation.__args__[0].model_validate({**shown, "tables": tables})
    return packing.unpack_stored({**_record(fit.kind.name, fit.request), "result": shown}, contents)
