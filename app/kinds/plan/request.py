"""The request for a rating plan. Its steps are data, and nothing in them is evaluated."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    ValidatorFunctionWrapHandler,
    model_validator,
)
from pydantic_core import InitErrorDetails, PydanticCustomError

from app.kinds.requests import Column, Day, FitRequest, Name, Source, Strict
from app.kinds.validation import invalid_request
from app.problems import InputError, listed, quoted
from app.tabular.labels import label_of

MOST_STEPS = 200
DEEPEST = 4  # how many sums, and plans within plans, a step may stand in
OPERATIONS = ("fit", "factor", "column", "table", "trend", "add", "loading", "limit", "minimum", "maximum", "round")
_LARGEST = 1e15

Amount = Annotated[float, Field(ge=0, le=_LARGEST, strict=True)]


def _optional(description: str, **bounds: Any) -> Any:
    """A field that replies leave out unless it is given, since a step uses one of a dozen."""
    return Field(None, description=description, exclude_if=lambda value: value is None, **bounds)


class FactorTable(Source):
    """Factors by level or by band, given here or as an uploaded table (`data` or `dataset`)."""

    column: Column | None = _optional("The column to look up. A whole rating table names its own.")
    factors: dict[str, Amount] | list[Amount] | None = _optional(
        "`{level: factor}`. With `breaks`, a list: one for below the first break, which may be left out, and then one "
        "from each break on."
    )
    breaks: list[float] | None = _optional("Where each band of a numeric column starts.", min_length=1)
    default: Amount | None = _optional("The factor of an empty cell, and of a level that has none of its own.")
    factor_column: Column | None = _optional(
        "For an upload with a row for each level of `column`: its column of factors. Without this, an upload is a "
        "rating table, with the columns factor, level and relativity."
    )
    level_column: Column | None = _optional("With `factor_column`: its column of levels, if that is not `column`.")

    @property
    def is_upload(self) -> bool:
        return self.data is not None or self.dataset is not None

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        if self.is_upload:
            self.require_table()
            if self.factors is not None or self.breaks is not None:
                raise ValueError("Give `factors` or an uploaded table, and not both")
            if self.factor_column and not self.column:
                raise ValueError("`factor_column` needs `column`, which holds the levels")
            if self.level_column and not self.factor_column:
                raise ValueError("`level_column` goes with `factor_column`")
        elif not (self.column and self.factors):
            raise ValueError("Give `column` and `factors`, or a rating table as `data` or `dataset`")
        elif self.factor_column or self.level_column or self.where:
            raise ValueError("`factor_column`, `level_column` and `where` are for an uploaded table")
        elif self.breaks is not None:
            self._require_bands(self.breaks, self.factors)
        elif isinstance(self.factors, list):
            raise ValueError("A list of `factors` needs `breaks`. For levels, give `{level: factor}`")
        elif len(set(map(label_of, self.factors))) < len(self.factors):
            raise ValueError('`factors` has one level under two spellings, such as "7" and "7.0". Keep one')
        return self

    @staticmethod
    def _require_bands(breaks: list[float], factors: dict[str, float] | list[float]) -> None:
        if any(low >= high for low, high in pairwise(breaks)):
            raise ValueError("`breaks` must rise from each to the next")
        if isinstance(factors, dict):
            if set(map(label_of, factors)) != set(map(label_of, breaks)):
                raise ValueError("With `breaks`, give `factors` as a list, or with each break as its key")
        elif len(factors) - len(breaks) not in (0, 1):
            count = len(breaks)
            raise ValueError(
                f"There are {len(factors)} factors for {count} breaks. Give {count + 1}, the first for values below "
                f"the first break, or {count} if there are none"
            )


class DateColumn(Strict):
    column: Column = Field(description="The column of dates, such as the middle of each policy's term.")


# In brackets, the names of the forms stay out of error messages.
TrendEnd = Annotated[
    Annotated[Day, Tag("[date]")] | Annotated[DateColumn, Tag("[column]")],
    Discriminator(lambda given: "[column]" if isinstance(given, Mapping | DateColumn) else "[date]"),
]


class PlanTrend(Strict):
    model_config = ConfigDict(serialize_by_alias=True)

    rate: float = Field(gt=-1, le=100, strict=True, description="A year: 0.04 is 4%.")
    start: Day = Field(alias="from", description="The date that the premium so far stands for.")
    to: TrendEnd = Field(description="The date that the price is for, or a column of them.")


class ChangeLimit(Strict):
    current: Column = Field(description="The column of current premiums. A row with none, or 0, is not limited.")
    down: float | None = _optional("The largest fall: 0.1 is 10%.", ge=0, le=1, strict=True)
    up: float | None = _optional("The largest rise.", ge=0, le=1000, strict=True)

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if self.down is None and self.up is None:
            raise ValueError("Give `down`, `up` or both")
        return self


class PlanStep(Strict):
    """A name and one operation on the running premium p."""

    name: Name = Field(description="Stands in the breakdown of every quote. No two steps share one.")
    fit: str | None = _optional("p × the premium of this fit, of which the plan keeps a copy.", max_length=100)
    use: Literal["premium", "modifier"] | None = _optional("With `fit`: take its modifier in place of its premium.")
    factor: Amount | None = _optional("p × this.")
    column: Column | None = _optional("p × the row's value in this column, such as its payroll.")
    table: FactorTable | None = _optional("p × the factor of the row's level.")
    trend: PlanTrend | None = _optional("p × (1 + rate)^(days ÷ 365.25).")
    add: float | None = _optional("p + this.", ge=-_LARGEST, le=_LARGEST, strict=True)
    loading: float | None = _optional("p ÷ (1 − this): a share of the price, below 1.", ge=-1, lt=1, strict=True)
    limit: ChangeLimit | None = _optional("p, held within a change from the current premium.")
    minimum: Amount | None = _optional("At least this.")
    maximum: Amount | None = _optional("At most this.")
    round: float | None = _optional("To a multiple of this, such as 0.01. Halves go up.", ge=1e-9, le=1e9, strict=True)
    sum: list[Annotated[list["PlanStep"], Field(min_length=1)]] | None = _optional(
        "Several covers. Each list of steps goes on from p, and their results are added.", min_length=1
    )

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        given = [name for name in (*OPERATIONS, "sum") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"It has {listed(given)}. Make a step of each, in the order that they act")
        if not given:
            raise ValueError(f"Give it one of {', '.join(OPERATIONS)} and sum")
        if self.use and self.fit is None:
            raise ValueError("`use` goes with `fit`")
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _errors_name_the_step(cls, fields: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(fields)
        except ValidationError as error:
            if not (isinstance(fields, Mapping) and isinstance(fields.get("name"), str)):
                raise
            faults = invalid_request(error.errors(include_url=False, include_input=False), cls).faults
            named = [
                InitErrorDetails(
                    type=PydanticCustomError("step", "{said}", {"said": _said_of(fields["name"], fault.message)}),
                    loc=tuple(fault.field.split(".")) if fault.field else (),
                    input=None,
                )
                for fault in faults
            ]
            raise ValidationError.from_exception_data(cls.__name__, named) from None


def _said_of(name: str, message: str) -> str:
    return message if message.startswith('Step "') else f"Step {quoted(name)}: {message}"


class Balance(Strict):
    step: Name = Field(description="The `factor` step to solve for. The solution replaces its factor.")
    total: float | None = _optional("What the premiums times the weights must add up to.", gt=0, le=1e30, strict=True)
    current: Column | None = _optional("In place of `total`: the book's column of current premiums.")
    change: float | None = _optional(
        "With `current`: the change of the total over the rows that have a current premium. By default 0.",
        gt=-1,
        le=1000,
        strict=True,
    )

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.total is None) == (self.current is None) or (self.total is not None and self.change is not None):
            raise ValueError("Give `total`, or `current` with `change`")
        return self


class PlanRequest(FitRequest, Source):
    steps: list[PlanStep] = Field(min_length=1, description="They act in order on a premium that starts at 1.")
    balance: Balance | None = Field(None, description="Makes the book give a target, after all limits and minimums.")
    weight: Column | None = Field(None, description="The book's column of exposure. Without it, each row counts once.")
    current: Column | None = Field(
        None, description="The book's column of current premiums. By default that of `balance`, or of the last limit."
    )
    by: list[Column] | None = Field(
        None, max_length=50, description="Show the change by these columns. By default, by those that the steps read."
    )

    @property
    def has_book(self) -> bool:
        return self.data is not None or self.dataset is not None

    @property
    def current_column(self) -> str | None:
        if named := self.current or (self.balance and self.balance.current):
            return named
        for step in reversed(self.steps):
            if step.limit:
                return step.limit.current
            if step.column or step.fit or step.sum:
                break  # An earlier limit is on a rate, which cannot be compared with the price.
        return None

    def all_steps(self) -> dict[str, PlanStep]:
        """Return the steps by their field, those within a sum before it."""
        return dict(_walk(self.steps, "steps"))

    def sources(self) -> dict[str, Source]:
        tables = {f"{field}.table": step.table for field, step in self.all_steps().items()}
        uploads: dict[str, Source] = {field: table for field, table in tables.items() if table and table.is_upload}
        return {"": self, **uploads} if self.has_book else uploads

    def fits_used(self) -> list[str]:
        return list(dict.fromkeys(step.fit for step in self.all_steps().values() if step.fit is not None))

    @model_validator(mode="before")
    @classmethod
    def _is_small_enough(cls, fields: Any) -> Any:
        """Looks at the steps as they were sent, since validating them recurses."""
        cls.require_shallow(fields)
        return fields

    @classmethod
    def require_shallow(cls, fields: Any) -> None:
        level, count = _items(fields.get("steps") if isinstance(fields, Mapping) else None), 0
        for depth in range(DEEPEST + 1):
            steps = [step for step in level if isinstance(step, Mapping)]
            if (count := count + len(steps)) > MOST_STEPS:
                name = quoted(steps[MOST_STEPS - count].get("name"))
                detail = f"Step {name} is past the limit of {MOST_STEPS} steps. Put factors in a `table`."
                raise InputError(detail, code="invalid_request", field="steps")
            sums = [step for step in steps if step.get("sum")]
            if sums and depth == DEEPEST:
                raise InputError(too_deep(sums[0].get("name")), code="invalid_request", field="steps")
            level = [each for step in sums for cover in _items(step["sum"]) for each in _items(cover)]

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        steps: dict[str, PlanStep] = {}
        for step in self.all_steps().values():
            if steps.setdefault(step.name, step) is not step:
                raise ValueError(f"Two steps are called {quoted(step.name)}. Give each a name of its own")
        if self.balance:
            if self.balance.step not in steps:
                raise ValueError(f"`balance` names the step {quoted(self.balance.step)}. The steps are {listed(steps)}")
            if steps[self.balance.step].factor is None:
                raise ValueError(
                    f"Step {quoted(self.balance.step)} is not a `factor`, so `balance` cannot solve for it"
                )
            if self.current and self.balance.current not in (None, self.current):
                raise ValueError("`current` and `balance.current` differ. Give one of them")
        needy = [name for name in ("balance", "weight", "current", "by", "where") if getattr(self, name)]
        if needy and not self.has_book:
            raise ValueError(f"`{needy[0]}` needs a book of policies. Give it as `data` or `dataset`")
        return self


def too_deep(name: object) -> str:
    return f"Step {quoted(name)} nests past the limit of {DEEPEST} sums and plans within one another. Flatten it."


def _items(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else ()


def _walk(steps: Sequence[PlanStep], field: str) -> Iterator[tuple[str, PlanStep]]:
    for index, step in enumerate(steps):
        for number, cover in enumerate(step.sum or ()):
            yield from _walk(cover, f"{field}.{index}.sum.{number}")
        yield f"{field}.{index}", step
