"""A fit as plain data, and back: for the database, for a file, and for a fit that keeps another within itself."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pyarrow as pa

from app.kinds.kind import Fit, Kind
from app.kinds.quoting import QuoteColumns, Quoter, QuoteRows
from app.kinds.registry import get_kind
from app.kinds.requests import FitRequest
from app.kinds.results import Result
from app.problems import InputError, Notice, ProblemError

ABSENT_DATASET = "(absent)"  # stands for the id of a table that did not come with its fit
_IMPORTED = "_imported"  # the key that marks the state of an imported fit


def damaged(reason: str) -> InputError:
    detail = f"The exported fit cannot be used: {reason}. Export it again, and send the file unchanged."
    return InputError(detail, code="invalid_export")


def without_data() -> InputError:
    detail = "The fit was imported without its data. Send the table with this request, or ask where the fit was made."
    return InputError(detail, code="data_not_exported")


def pack_fit(fit: Fit) -> dict[str, Any]:
    """Return all of a fit but its tables and the data that it was fitted to, as JSON values."""
    request, result = fit.request, fit.result
    if any(field and source.dataset is None for field, source in request.sources().items()):
        request = request.model_copy(deep=True)
        for source in request.sources().values():
            source.data, source.dataset = None, source.dataset or ABSENT_DATASET
    return {
        "kind": fit.kind.name,
        "request": request.settings(),
        "parameters": result.parameters.model_dump(mode="json"),
        "diagnostics": result.diagnostics.model_dump(mode="json"),
        "warnings": [asdict(notice) for notice in result.warnings],
        "state": result.state,
    }


def unpack_request(kind: str, settings: Mapping[str, Any], dataset: str | None) -> FitRequest:
    model: type[FitRequest] = get_kind(kind).request
    main_table = {"dataset": dataset} if "dataset" in model.model_fields else {}
    return model.model_validate({**settings, **main_table})


def unpack_fit(
    packed: Mapping[str, Any], tables: Mapping[str, pa.Table], dataset: str | None = None, *, imported: bool = False
) -> Fit:
    """Undo `pack_fit`. `dataset` is the id of the fit's main table, where that is at hand."""
    kind, state = get_kind(packed["kind"]), packed["state"]
    if imported or _IMPORTED in state:
        kind, state, dataset = _distrustful(kind), {**state, _IMPORTED: True}, ABSENT_DATASET
    request = unpack_request(kind.name, packed["request"], dataset)
    result: Result[Any] = Result(
        kind.parameters.model_validate(packed["parameters"]),
        kind.diagnostics.model_validate(packed["diagnostics"]),
        [Notice(**notice) for notice in packed["warnings"]],
        tables,
        state,
    )
    return Fit(kind, request, result)


def _distrustful(kind: Kind[Any, Any]) -> Kind[Any, Any]:
    """No trial can reach every number in a file, so a quote that fails is blamed on it. It brings no data either."""

    def quoter(request: FitRequest, result: Result[Any]) -> Quoter:
        unguarded = kind.require_quoter()(request, result)

        def quote(rows: QuoteRows) -> QuoteColumns:
            try:
                columns = unguarded(rows)
                shape = np.isfinite(columns["premium"]).shape  # This fails unless they are numbers.
                if shape == (len(rows),) and all(len(values) == len(rows) for values in columns.values()):
                    return columns
            except ProblemError:
                raise
            except Exception as error:
                raise damaged("its parts do not fit together") from error
            raise damaged("it does not give one quote for each row")

        return quote

    return replace(kind, quoter=kind.quoter and quoter, derived_tables={})
