"""What a kind of fit declares. From this it gets its route, schema, job, storage, exports, command and report."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import orjson
import pyarrow as pa
from pydantic import ValidationError
from threadpoolctl import ThreadpoolController

from app.kinds.declarations import Prediction, Report, Structure
from app.kinds.quoting import Quoter, quote_json
from app.kinds.requests import FitRequest, Source
from app.kinds.results import Diagnostics, Reply, Result
from app.limits import Limits
from app.problems import InputError, Notice
from app.tabular.notes import still_in_doubt
from app.tabular.reading import read_inline
from app.tabular.table import Table

if TYPE_CHECKING:
    from app.kinds.shared.simulating import Simulator

SHOWN_ROWS = 100
RequestT = TypeVar("RequestT", bound=FitRequest)
ParametersT = TypeVar("ParametersT", bound=Reply)
ReplyT = TypeVar("ReplyT", bound=Reply)


def _needs_a_server(identifier: str) -> Any:
    raise InputError(f"The id {identifier!r} refers to something stored by a server, and there is none here.")


@dataclass(frozen=True)
class Context:
    """All that a fit can reach outside its request."""

    load_dataset: Callable[[str], Table] = _needs_a_server
    load_fit: Callable[[str], "Fit"] = _needs_a_server
    progress: Callable[[float], None] = lambda share: None  # from 0 to 1; cheap to call often
    limits: Limits = field(default_factory=Limits)
    processes: int = 1  # how many processes the fit may use
    intervals: bool = True  # False where only premiums are read, which spares the work on `lower` and `upper`
    warn: Callable[[Notice], None] = lambda notice: None  # `Kind.run` adds these to the result

    def table(self, source: Source) -> Table:
        """Return a source's rows, after its `where`. There is at least one."""
        if source.data is not None:
            table = Table.of(read_inline(source.data, self.limits).table)
        else:
            table = self.load_dataset(str(source.dataset))
        if not len(table):
            raise InputError("The table has no rows. Send at least one row of data.", code="empty_table")
        return table.where(source.where or {}, self.warn)


@dataclass(frozen=True)
class Example:
    """A request that succeeds as it stands, with its data inline."""

    summary: str
    request: Mapping[str, Any]
    quote_rows: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Kind(Generic[RequestT, ParametersT]):
    name: str
    summary: str  # one line
    description: str  # a plain paragraph for Swagger UI
    task: str  # the Swagger UI group: "Experience rating", "Tariffs", "Reserving" or "Evidence"
    request: type[RequestT]
    parameters: type[ParametersT]
    diagnostics: type[Diagnostics]
    tables: Mapping[str, type[Reply]]  # the model of each table's rows
    estimate: Callable[[RequestT, Context], Result[ParametersT]]
    examples: Callable[[], list[Example]]
    reference: Callable[[RequestT], str]  # the method in a sentence or two, with its source
    finding: Callable[[RequestT, Result[ParametersT]], str]  # the result in plain words
    quote: type[Reply] | None = None
    quoter: Callable[[RequestT, Result[ParametersT]], Quoter] | None = None
    # The columns that every quote needs, by default the prediction's risks and classes; and those that it may give.
    quote_columns: Callable[[RequestT, Result[ParametersT]], Sequence[str]] | None = None
    optional_columns: Callable[[RequestT, Result[ParametersT]], Sequence[str]] = lambda request, result: ()
    has_modifier: Callable[[RequestT], bool] = lambda request: False  # its quotes hold a `modifier` of manual rates
    # For a kind that develops losses: the table of group, origin and to_ultimate.
    to_ultimate: Callable[[RequestT, Result[ParametersT]], pa.Table] | None = None
    weight: Callable[[RequestT], str | None] | None = None  # its book's column of exposure; by default the outcome's
    instead: str | None = None  # what to quote or simulate from, for a kind whose own fits cannot be
    prediction: Prediction[RequestT, ParametersT] | None = None
    structure: Structure[RequestT, ParametersT] = field(default_factory=Structure)
    simulator: "Simulator | None" = None
    report: Report[RequestT, ParametersT] = field(default_factory=Report)
    terms: Callable[[ParametersT], list[str] | None] = lambda parameters: None  # name the items of lists and matrices
    file_field: str = ""  # the field of the main table, where that is not the request itself
    # Tables that are too large to keep, and are made from the data when asked for.
    derived_tables: Mapping[str, Callable[[RequestT, Result[ParametersT], Context], pa.Table]] = field(
        default_factory=dict
    )
    # True where a small table does not make the fit quick, so that it always runs where it can be stopped.
    is_slow: Callable[[RequestT], bool] = lambda request: False

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController()  # Slow to make, and it finds only the libraries that are loaded by then.

    @cached_property
    def named_examples(self) -> dict[str, Example]:
        """The examples by the names that pair each fit with its quotes in the OpenAPI schema."""
        return {f"{self.name}-{number}": example for number, example in enumerate(self.examples(), 1)}

    def weight_column(self, request: RequestT) -> str | None:
        if self.weight:
            return self.weight(request)
        return self.prediction.outcome(request).weight if self.prediction else None

    def require_quoter(self) -> Callable[[RequestT, Result[ParametersT]], Quoter]:
        if self.quoter is None:
            cure = self.instead or "Read its tables instead."
            raise InputError(f"A {self.name} fit has no quotes, so it cannot be a model. {cure}", code="no_quotes")
        return self.quoter

    def run(self, request: RequestT, context: Context) -> "Fit":
        """Estimate, and refuse a result in which a number that must exist is not finite."""
        started = time.perf_counter()
        notices: list[Notice] = []
        try:
            # On small matrices, NumPy's and SciPy's pools of threads get in each other's way and cost ten times the
            # time. One thread also gives the same digits whatever the number of cores.
            with np.errstate(all="ignore"), self._libraries.limit(limits=1, user_api="blas"):
                result = self.estimate(request, replace(context, warn=notices.append))
        except (OverflowError, np.linalg.LinAlgError) as error:
            raise _not_finite("the estimate") from error
        diagnostics = result.diagnostics.model_copy(update={"seconds": time.perf_counter() - started})
        for name, row in self.tables.items():
            if name in result.tables:
                _require_values(name, result.tables[name], row)
        result = replace(result, parameters=_finite(result.parameters), diagnostics=_finite(diagnostics))
        return Fit(self, request, result).warned(list(dict.fromkeys(notices)))


@dataclass(frozen=True)
class Fit:
    """A request with its result."""

    kind: Kind[Any, Any]
    request: FitRequest
    result: Result[Any]

    @property
    def shown_tables(self) -> dict[str, pa.Table]:
        return {name: table for name, table in self.result.tables.items() if not name.startswith("_")}

    @property
    def table_names(self) -> list[str]:
        return [*self.shown_tables, *self.kind.derived_tables]

    @property
    def terms(self) -> list[str] | None:
        return self.kind.terms(self.result.parameters)

    @property
    def quote_columns(self) -> list[str]:
        """The columns that a row needs to be quoted."""
        kind, request = self.kind, self.request
        columns: Sequence[str] = ()
        if kind.quote_columns:
            columns = kind.quote_columns(request, self.result)
        elif kind.prediction:
            columns = [*kind.prediction.risks(request), *kind.prediction.classes(request)]
        return list(dict.fromkeys(columns))

    @property
    def optional_columns(self) -> list[str]:
        """The other columns that change a quote where a row has them."""
        return list(self.kind.optional_columns(self.request, self.result))

    def warned(self, notices: Sequence[Notice]) -> "Fit":
        """Return the fit with these warnings about its input ahead of its own."""
        own = self.result.warnings
        return replace(self, result=replace(self.result, warnings=[*still_in_doubt(notices, own), *own]))

    def quoter(self) -> Quoter:
        return self.kind.require_quoter()(self.request, self.result)

    def quote(self, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Return the quotes just as the API gives them, with None for an undefined number."""
        quotes: list[dict[str, Any]] = orjson.loads(quote_json(self.quoter(), rows))["quotes"]
        return quotes

    def summary(self, rows: int | None = SHOWN_ROWS) -> dict[str, Any]:
        """Return the result as replies show it, with the first `rows` of each table, or all of them for None."""
        result, shown = self.result, self.shown_tables
        tables = {name: {"rows": len(table), "items": table[:rows].to_pylist()} for name, table in shown.items()}
        return {
            "parameters": result.parameters.model_dump(mode="json"),
            "diagnostics": result.diagnostics.model_dump(mode="json"),
            "warnings": [asdict(notice) for notice in result.warnings],
            "tables": tables | {name: {"rows": None, "items": []} for name in self.kind.derived_tables},
        }


def _not_finite(what: str) -> InputError:
    detail = f"The arithmetic for {what} left the range of floating point. Check the data for extreme values or units."
    return InputError(detail, code="not_finite")


def _finite(reply: ReplyT) -> ReplyT:
    """Return a reply with NaN and infinity as None, where its model allows that."""
    try:
        return type(reply).model_validate_json(orjson.dumps(reply.model_dump(), option=orjson.OPT_SERIALIZE_NUMPY))
    except ValidationError as error:
        raise _not_finite(f"`{'.'.join(map(str, error.errors()[0]['loc']))}`") from error


def _require_values(name: str, table: pa.Table, row: type[Reply]) -> None:
    for column in table.column_names:
        if row.model_fields[column].annotation is float and table.column(column).null_count:
            raise _not_finite(f"`{column}` in the table `{name}`")
