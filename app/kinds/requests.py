"""What the requests of all kinds share."""

import re
from datetime import date
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
    model_validator,
)

from app.kinds.validation import complaint

PRINTABLE = complaint("Leave out control characters", only="string_pattern_mismatch")
Column = Annotated[str, StringConstraints(min_length=1, max_length=500)]
Scalar = str | bool | int | float
Name = Annotated[str, StringConstraints(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$"), PRINTABLE]
# The reader checks cells, because it can name their row and column.
Cell = Annotated[Any, WithJsonSchema({"anyOf": [{"type": kind} for kind in ("string", "number", "boolean", "null")]})]


def _table_as_it_is(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
    """Pydantic would copy a large table, or list every fault in it, in one call during which no quote is answered."""
    if isinstance(value, list):
        is_table = all(isinstance(row, dict) for row in value)
    else:
        is_table = isinstance(value, dict) and all(isinstance(column, list) for column in value.values())
    if not is_table:
        raise ValueError("Send a list of records, or an object of equally long columns")
    return value


Rows = Annotated[list[dict[str, Cell]] | dict[str, list[Cell]], WrapValidator(_table_as_it_is)]
Wanted = Annotated[
    Scalar | Annotated[list[Scalar], Field(min_length=1)],
    complaint("Give each column a value, or a list of one or more values"),
]


def _spelt_as_a_date(value: Any) -> Any:
    """Pydantic would read a number as seconds since 1970, and drop a time's zone."""
    if not (isinstance(value, date) or (isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value))):
        raise ValueError("Give a date as year-month-day, such as 2027-01-01")
    return value


Day = Annotated[date, BeforeValidator(_spelt_as_a_date)]


class Strict(BaseModel):
    """A part of a request. Unknown fields, NaN and infinity are refused."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Source(Strict):
    """Where a table comes from."""

    data: Rows | None = Field(
        None, description="The table itself: a list of records, or an object of equally long columns."
    )
    dataset: str | None = Field(None, max_length=500, description="The id of an uploaded table, in place of `data`.")
    where: dict[Column, Wanted] | None = Field(
        None, description="Keep only the rows whose column holds this value, or one of these values."
    )

    def require_table(self, field: str = "") -> None:
        if (self.data is None) == (self.dataset is None):
            prefix = f"{field}." if field else ""
            raise ValueError(f"Give exactly one of `{prefix}data` (the table) and `{prefix}dataset` (an upload's id).")


class FitRequest(Strict):
    """A request for a fit. A kind that reads one table derives from `TableRequest` instead."""

    name: Name | None = Field(None, description="A name to find this fit by.")

    def sources(self) -> dict[str, Source]:
        """Return the tables that the fit reads, the main one first, by their field ("" for the request itself)."""
        return {}

    def fits_used(self) -> list[str]:
        """Return the ids of the stored fits that this fit reads."""
        return []

    @classmethod
    def require_shallow(cls, fields: Any) -> None:
        """Refuse a request, as it was sent, whose parts nest too deeply. Only a kind with such parts knows which."""

    def settings(self) -> dict[str, Any]:
        """Return the request as JSON with every default, and without the main table or any inline data."""
        tables: dict[str, Any] = {field: {"data"} for field in self.sources() if field}
        return self.model_dump(mode="json", exclude={"data": True, "dataset": True, **tables})

    @model_validator(mode="after")
    def _sources_are_given(self) -> Self:
        for field, source in self.sources().items():
            source.require_table(field)
        return self


class TableRequest(FitRequest, Source):
    def sources(self) -> dict[str, Source]:
        return {"": self}
