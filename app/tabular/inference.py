"""Columns of text into numbers, dates and labels. What one column shows of the file's habits settles the others."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from app.problems import InputError, listed, quoted
from app.tabular.cells import Cells, as_text
from app.tabular.dashes import DASHES, with_zeros
from app.tabular.date_text import Datings, mark_months, serial_dates
from app.tabular.names import fold
from app.tabular.notes import Notes, note_odd_labels
from app.tabular.number_text import (
    Numerals,
    any_matches,
    holds,
    matches,
    shows_decimal_point,
    try_cast,
)
from app.tabular.options import DecimalMark, ReadOptions
from app.tabular.survey import Survey, surveyed

# How far a source's 1.234 can be trusted to be a fraction. A semicolon between cells hints at a decimal comma.
Points = Literal["decimal", "likely", "doubtful"]
_DATE_NAME = re.compile(r"(?<![a-z])(?:date|datum|fecha)(?![a-z])|Date(?![a-z])|(?<![A-Z])DATE(?![A-Z])")
_AMOUNT_NAME = re.compile(r"(?i:to[ _.-]?date|[ _.](?:at|by|as[ _.]of)[ _.])|[a-z](?:At|AsOf)[A-Z]")  # paid to date


class Inference:
    """Gives every column of one table its type."""

    def __init__(
        self, columns: Sequence[Cells], options: ReadOptions, notes: Notes, points: Points, rows_before: int = 0
    ) -> None:
        self.columns, self.options, self.notes, self.points = columns, options, notes, points
        self.rows_before = rows_before
        self.as_text, self.as_dates = (
            named_columns(columns, options, field) for field in ("text_columns", "date_columns")
        )
        self.spellings: dict[str, pa.Array] = {}  # the distinct texts of each column that stayed text
        self.choices: dict[tuple[str, str], str] = {}  # by column and matter, for batches of rows to be compared
        self.dashed: dict[str, Cells] = {}
        written = [cells for cells in columns if cells.texts is not None and cells.name not in self.as_text]
        self.surveys = surveyed(written, options.date_order)

    def table(self, *, defers_doubts: bool = False) -> pa.Table:
        return with_zeros(
            pa.table(self.columns_by_name(defers_doubts=defers_doubts)), self.dashed, self.options.dashes, self.notes
        )

    def columns_by_name(self, *, defers_doubts: bool) -> dict[str, pa.ChunkedArray]:
        """Dashes are empty so far. With `defers_doubts`, an ambiguous column stays text."""
        columns = {}
        for cells in self.columns:
            try:
                columns[cells.name] = self._column(cells)
            except InputError as error:
                if not defers_doubts or error.code != "ambiguous_file":
                    raise
                columns[cells.name], self.choices[cells.name, "doubt"] = cells.written(), ""
        for name in [name for name in self.dashed if not _is_numeric(columns[name])]:
            del self.dashed[name]
            self.notes.column("missing_values", name, "a dash was read as an empty cell")
        for name, survey in self.surveys.items() if defers_doubts else ():
            if survey.mark and survey.holds_quantities:
                self.choices[name, "shown decimal"] = survey.mark
            if survey.datings and (order := survey.datings.evident_order()):
                self.choices[name, "shown date_order"] = order
        return columns

    def _column(self, cells: Cells) -> pa.ChunkedArray:
        if cells.name in self.as_text:
            return pc.if_else(pc.equal(texts := cells.written(), ""), None, texts)
        column = cells.values
        if survey := self.surveys.get(cells.name):
            column = _merged(self._from_text(survey), cells.values)
        assert column is not None
        if pa.types.is_string(column.type) and survey:
            self.spellings[cells.name] = survey.present
            note_odd_labels(cells.name, column, survey.present, cells.values is not None, self.notes, self.rows_before)
        return self._with_serials(cells.name, column)

    def _from_text(self, survey: Survey) -> pa.ChunkedArray:
        if survey.has_plain_fractions:
            if twin := survey.twin_code():
                what = f"{twin[:-1]} and {twin} both occur and may be different codes, so it is text"
                self.notes.column("similar_labels", survey.cells.name, what)
                return survey.cells.texts
            if not self._points_are_decimal and not shows_decimal_point(survey.cells.texts):
                return self._numbers(survey, Numerals.of(survey.present))
            self.choices[survey.cells.name, "decimal"] = "point"
            if not self.options.decimal and not shows_decimal_point(survey.cells.texts):
                self._note_fraction(survey.cells.name, survey.cells.written())
        if survey.plain is not None:
            self.choices[survey.cells.name, "unit"] = ""
            return survey.plain
        present, name = survey.present, survey.cells.name
        tokens = [text for text in survey.written.filter(present.is_null()).unique().to_pylist() if text]
        if "NA" in tokens and _are_region_codes(survey.sample):
            self.notes.column("missing_values", name, '"NA" was kept as a label, since the others are codes too')
            present = pc.if_else(pc.equal(survey.written, "NA"), "NA", present)
            tokens.remove("NA")
            self.choices[name, "NA"] = "label"
        elif "NA" in tokens:
            self.choices[name, "NA"] = "empty"
        if dashes := set(tokens) & set(DASHES.to_pylist()):
            self.dashed[name], tokens = survey.cells, [token for token in tokens if token not in dashes]
        if tokens:
            self.notes.column("missing_values", name, f"{listed(sorted(tokens))} was read as an empty cell")
        if survey.datings:
            return self._dates(survey, survey.datings)
        if survey.numerals:
            return self._numbers(survey, survey.numerals)
        if present.null_count == len(present):
            return survey.rows(pa.nulls(len(present), pa.int64()))
        if len(present) < 20 and pc.all(pc.match_substring_regex(present, "^(?i)(true|false)$")).as_py():
            return survey.rows(pc.equal(pc.ascii_lower(present), "true"))
        return survey.cells.texts if present.equals(survey.encoded.dictionary) else survey.rows(present)

    @cached_property
    def _points_are_decimal(self) -> bool:
        if self.options.decimal:
            return self.options.decimal == "point"
        return self.points == "decimal" and not any(survey.hints_at_comma for survey in self.surveys.values())

    def _note_fraction(self, name: str, texts: pa.Array) -> None:
        if len(pointed := texts.filter(pc.match_substring(texts, "."))):
            what = f"{quoted(pointed[0].as_py())} was read as a fraction"
            self.notes.column(
                "numbers_inferred", name, f"{what}. If the point separates thousands, set `decimal=comma`"
            )

    def _numbers(self, survey: Survey, numerals: Numerals) -> pa.ChunkedArray:
        name = survey.cells.name
        if conflict := numerals.conflict():
            what = f"{' and '.join(map(quoted, conflict))} do not agree in their unit or decimal mark, so it is text"
            self.notes.column("mixed_column", name, what)
            return survey.rows(survey.present)
        mark = self._decimal_mark(name, numerals)
        plain = numerals.plain(mark)
        self.choices[name, "unit"] = "".join(numerals.units())
        if any_matches(numerals.digits, "[.,]"):
            self.choices[name, "decimal"] = mark
        numbers = try_cast(plain, pa.int64())
        numbers = try_cast(plain, pa.float64()) if numbers is None else numbers
        if numbers is None and not len(numerals.open_to_doubt()):
            return survey.rows(survey.present)  # labels such as 10%, 20% and none
        if holds(changed := pc.not_equal(plain, numerals.texts)):
            at = pc.index(changed, True).as_py()
            example = f"{quoted(numerals.texts[at].as_py())} as {float(plain[at].as_py()):.15g}"
            self.notes.column("numbers_inferred", name, f"numbers were read with `decimal={mark}`: {example}")
        return survey.rows(plain if numbers is None else numbers)

    def _decimal_mark(self, name: str, numerals: Numerals) -> DecimalMark:
        own, doubtful = numerals.evident_mark(), numerals.open_to_doubt()
        if not len(doubtful) or (own and holds(numerals.only_with(own))):
            return own or self.options.decimal or "point"
        if self.options.decimal:
            return self.options.decimal
        pointed = not holds(pc.match_substring(doubtful, ","))
        if pointed and self._points_are_decimal:
            self._note_fraction(name, doubtful)
            return "point"
        shown = {own} if own else {survey.mark for survey in self.surveys.values() if survey.holds_quantities} - {None}
        example = quoted(doubtful[0].as_py())
        if pointed and (shown == {"point"} or (self.points == "likely" and not shown and not numerals.leaps())):
            self._note_fraction(name, doubtful)
            return "point"
        if len(shown) == 1 and not (pointed and self.points == "decimal") and (mark := shown.pop()):
            return mark
        detail = (
            f"Column {quoted(name)} is ambiguous: the separator in {example} may mark decimals or thousands. "
            "Set `decimal` to `point` (as in 1,234.5) or `comma` (as in 1.234,5)."
        )
        raise InputError(detail, code="ambiguous_file", field="decimal", column=name)

    def _dates(self, survey: Survey, datings: Datings) -> pa.ChunkedArray:
        name, order = survey.cells.name, datings.evident_order()
        if order is None and (doubtful := datings.open_to_doubt()):
            shown = {other.datings.evident_order() for other in self.surveys.values() if other.datings} - {None}
            if len(shown) != 1 or (order := shown.pop()) not in datings.readings:
                choices = " or ".join(f"`{choice}`" for choice in datings.readings)
                detail = (
                    f"Column {quoted(name)} is ambiguous: {quoted(doubtful)} does not show which part is the day and "
                    f"which the month. Set `date_order` to {choices}."
                )
                raise InputError(detail, code="ambiguous_file", field="date_order", column=name)
        days = pa.array(datings.readings[order or next(iter(datings.readings))], pa.date32()).take(survey.days.indices)
        spelled = days.cast(pa.string())
        if order and datings.depend_on_order():
            self.choices[name, "date_order"] = order
        if holds(changed := pc.not_equal(spelled, survey.present)):
            at = pc.index(changed, True).as_py()
            how = f" with `date_order={order}`" if order else ""
            example = f"{quoted(survey.present[at].as_py())} as {spelled[at].as_py()}"
            self.notes.column("dates_inferred", name, f"dates were read{how}: {example}")
        return survey.rows(
            pc.coalesce(spelled, survey.present) if days.null_count > survey.present.null_count else days
        )

    def _with_serials(self, name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
        days = serial_dates(column) if _is_numeric(column) else None
        if days is None:
            if name in self.as_dates and column.type != pa.date32() and column.null_count < len(column):
                detail = f"`date_columns` names {quoted(name)}, which holds more than dates and their serial numbers."
                raise InputError(detail, field="date_columns", column=name)
            return column
        first = f"{column.drop_null()[0].as_py():g} as {days.drop_null()[0].as_py()}"
        if name in self.as_dates or (_DATE_NAME.search(name) and not _AMOUNT_NAME.search(name)) or mark_months(days):
            self.notes.column("dates_inferred", name, f"Excel serial numbers were read as dates: {first}")
            return days
        could_be_dates = column.type == pa.int64() and not name.isdecimal()  # A triangle's age heads amounts.
        if could_be_dates and pc.min(column).as_py() >= 32_874 and pc.max(column).as_py() < 51_136:
            what = f"the numbers may be Excel dates, and are read so where a fit needs dates: {first}"
            self.notes.column("dates_inferred", name, what)  # 1990 to 2039
        return column


def named_columns(columns: Sequence[Cells], options: ReadOptions, field: str) -> set[str]:
    """Return the columns that an option lists."""
    names, wanted = {fold(cells.name): cells.name for cells in columns}, getattr(options, field) or ""
    given = [wanted] if fold(wanted) in names else [name for name in wanted.split(",") if name.strip()]
    for name in given:
        if fold(name) not in names:
            detail = f"`{field}` names {quoted(name)}, but the columns are {listed(names.values(), 100)}."
            raise InputError(detail, code="unknown_column", field=field)
    return {names[fold(name)] for name in given}


def _is_numeric(column: pa.ChunkedArray) -> bool:
    return column.type in (pa.int64(), pa.float64())


def _are_region_codes(labels: pa.Array) -> bool:
    """Among EU and APAC, or DE and ZA, the label NA is North America or Namibia."""
    codes = pc.all(matches(labels, "^[A-Z]{2,5}$")).as_py()
    return bool(codes and not pc.all(matches(labels, "^(TRUE|FALSE|YES|NO)$")).as_py())


def _merged(read: pa.ChunkedArray, values: pa.ChunkedArray | None) -> pa.ChunkedArray:
    """Return one column of what was read from text and what the file had typed."""
    if values is None or read.null_count == len(read):
        return read if values is None else values
    if read.type == values.type:
        return pc.coalesce(read, values)
    if {read.type, values.type} == {pa.int64(), pa.float64()}:
        floats = [try_cast(part, pa.float64()) for part in (read, values)]
        if all(part is not None for part in floats):
            return pc.coalesce(*floats)
    return pc.coalesce(as_text(read), as_text(values))
