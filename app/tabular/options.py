"""What a user can say about a file, where its content leaves a doubt."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

DecimalMark = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy", "ymd"]


class ReadOptions(BaseModel):
    """Each field is a query parameter of the upload and a flag of `credence fit`. What is not given is inferred."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    sheet: str | None = Field(
        default=None, max_length=200, description="A workbook's sheet, by its name or its number from 1."
    )
    decimal: DecimalMark | None = Field(
        default=None, description="The decimal mark, where the numbers leave it open: 1,234 is 1234 with `point`."
    )
    date_order: DateOrder | None = Field(
        default=None, description="The order of day, month and year: 03/04/2025 is 3 April with `dmy`."
    )
    delimiter: Literal["comma", "semicolon", "tab", "pipe", "space"] | None = Field(
        default=None, description="What separates the cells of a text file."
    )
    encoding: str | None = Field(
        default=None, max_length=40, description="The encoding of a text file, such as utf-8, cp1252 or cp932."
    )
    header_row: int | None = Field(
        default=None, ge=0, le=1000, description="The row that names the columns, from 1. 0 if there is none."
    )
    range: str | None = Field(
        default=None, max_length=250, description="The cells that hold the table and its header, such as B3:L13."
    )
    totals: Literal["drop", "drop-all", "keep"] | None = Field(
        default=None,
        description="`drop` leaves out the last row as totals, and `drop-all` the rows that a warning suspects. "
        "`keep` keeps rows that look like totals.",
    )
    dashes: Literal["zero", "empty"] | None = Field(
        default=None, description="What a dash among numbers stands for. By default it is 0 among amounts."
    )
    text_columns: str | None = Field(
        default=None, max_length=5000, description="Columns to keep exactly as written, separated by commas."
    )
    date_columns: str | None = Field(
        default=None, max_length=5000, description="Columns of Excel serial numbers to read as dates, likewise."
    )
