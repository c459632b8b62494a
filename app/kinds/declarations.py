"""What a kind can tell comparisons and reports about itself, so that they need not know its name or its fields."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.glm.families import Family
from app.kinds.requests import FitRequest
from app.kinds.results import Reply, Result

RequestT = TypeVar("RequestT", bound=FitRequest)
ParametersT = TypeVar("ParametersT", bound=Reply)


class OutcomeFields(NamedTuple):
    """One way for a request to name its outcome: the fields that hold the two columns."""

    column: str
    weight: str
    is_total: bool  # the column is divided by the weight; otherwise it is a ratio already


class Outcome(NamedTuple):
    """The columns whose ratio a premium predicts."""

    column: str
    weight: str | None
    is_total: bool


VALUE_OR_TOTAL = (OutcomeFields("value", "weight", False), OutcomeFields("total", "weight", True))
RESPONSE = (OutcomeFields("response", "weight", False), OutcomeFields("response", "exposure", True))


@dataclass(frozen=True)
class Prediction(Generic[RequestT, ParametersT]):
    """What a kind's premiums predict. A kind that declares this, and quotes, can be a candidate in a comparison."""

    risks: Callable[[RequestT], Sequence[str]]  # the columns that identify a risk, whose rows may be correlated
    outcomes: Sequence[OutcomeFields] = VALUE_OR_TOTAL
    classes: Callable[[RequestT], Sequence[str]] = lambda request: ()  # rating factors, whose rows are independent
    # The name and the distribution whose deviance the fit minimises, for rows of the given weights.
    family: Callable[[RequestT, Result[ParametersT], Vector], tuple[str, Family]] | None = None
    # What to add to the count of estimated structural parameters, by which the simpler of two models is known.
    extra_parameters: Callable[[RequestT, Result[ParametersT]], int] = lambda request, result: 0

    def outcome(self, request: RequestT) -> Outcome:
        fields = vars(request)
        ways = [way for way in self.outcomes if fields[way.column]] or self.outcomes
        way = next((way for way in ways if fields[way.weight]), ways[0])
        return Outcome(fields[way.column], fields[way.weight], way.is_total)

    def outcome_columns(self, request: RequestT) -> list[str]:
        return [column for way in self.outcomes if (column := vars(request)[way.column])]


@dataclass(frozen=True)
class Structure(Generic[RequestT, ParametersT]):
    """A kind's structural parameters, which a comparison counts and a simulation scores."""

    names: Sequence[str] | None = None  # among its `parameters`; by default all of them
    # Those that the request gives, spelt as `ParameterValue.by_position`.
    given: Callable[[RequestT, Result[ParametersT]], Collection[str]] = lambda request, result: ()
    from_tables: Callable[[Result[ParametersT]], Mapping[str, Any]] = lambda result: {}  # any that a table holds


@dataclass(frozen=True)
class Listing:
    """How a report lists one table."""

    columns: Callable[[pa.Table], Sequence[str]] = lambda table: table.column_names  # in order; none hides the table
    largest: Sequence[str] = ("weight", "exposure")  # a long table shows its largest rows by the first that it has
    most_rows: int = 45  # of a long table that has none of those
    mixed_units: bool = False  # its rows are in different units, so they share no number of decimals
    failure: str | None = None  # the column that says why a row failed; such rows are listed as sentences


PLOTTED = Listing(columns=lambda table: ())
COEFFICIENTS = Listing(largest=(), most_rows=135, mixed_units=True)


@dataclass(frozen=True)
class Report(Generic[RequestT, ParametersT]):
    """What a kind adds to the plain report."""

    title: str | None = None  # by default the kind's summary
    plots: Sequence[str] = ()  # functions in `app.reports.plots`, as "module.function"
    headlines: Sequence[str] = ()  # parameters to show first
    omitted: Sequence[str] = ()  # parameters that a table or a plot shows better
    listings: Mapping[str, Listing] = field(default_factory=dict)  # by table
    remark: Callable[[RequestT, Result[ParametersT]], str] = lambda request, result: ""  # under the parameters
