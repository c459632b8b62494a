"""What one column of text could be, before the rest of the file has its say."""

import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.tabular.cells import Cells, is_missing, tidied
from app.tabular.date_text import Datings, looks_like_date, plain_dates, without_times
from app.tabular.labels import as_dictionary
from app.tabular.number_text import Numerals, has_identifiers, holds, matches, plain_numbers, shows_decimal_point
from app.tabular.options import DateOrder, DecimalMark

_SAMPLE = 200
_ROWS_WORTH_THREADS = 100_000
_PERIOD = r"^(?:(?:19|20)\d\d[.,](?:0?[0-9]|1[012])|(?:0?[1-9]|1[012])[.,](?:19|20)\d\d)$"
_COULD_BE_A_NUMBER = r"^(?:\D{0,5}[^0-9A-Za-z])?\p{Nd}[^:/]*$|^(?i)-?(nan|inf)"  # as "USD 5" could, but not "P5"
_CODE_NAME = re.compile(
    r"(?i)(?<![a-z])(?:code|class|klasse|classe|id|no|nr|version|section|clause|category|nace|icd|sic|account|konto)$"
)


@dataclass(frozen=True)
class Survey:
    """A column of text, examined through its distinct values."""

    cells: Cells
    date_order: DateOrder | None
    plain: pa.ChunkedArray | None  # the numbers or dates, if all are written as a program writes them
    coded: pa.DictionaryArray | None  # made at once for a column that is not plain
    is_first: bool  # in the table, where identifiers stand

    @cached_property
    def encoded(self) -> pa.DictionaryArray:
        return as_dictionary(self.cells.texts) if self.coded is None else self.coded

    @cached_property
    def written(self) -> pa.Array:
        return tidied(self.encoded.dictionary)

    @cached_property
    def present(self) -> pa.Array:
        return pc.if_else(is_missing(self.written), None, self.written)

    @cached_property
    def sample(self) -> pa.Array:
        codes = self.encoded.indices.drop_null()
        if self.present.null_count:
            codes = codes.filter(self.present.is_valid().take(codes))
        return self.present.take(codes.take(np.linspace(0, len(codes) - 1, min(len(codes), _SAMPLE), dtype=int)))

    @cached_property
    def numerals(self) -> Numerals | None:
        if self.plain is not None or not self._mostly(matches(self.sample, _COULD_BE_A_NUMBER)):
            return None
        if self.datings or not self._mostly(Numerals.of(self.sample).readable) or has_identifiers(self.present):
            return None
        return Numerals.of(self.present)

    @cached_property
    def days(self) -> pa.DictionaryArray:
        return without_times(self.present).dictionary_encode()

    @cached_property
    def datings(self) -> Datings | None:
        if self.plain is not None or not self._mostly(matches(self.sample, r"\d\D+\d")):
            return None
        if not self._mostly(pa.array(map(looks_like_date, without_times(self.sample).to_pylist()))):
            return None
        return Datings.of(self.days.dictionary.to_pylist(), self.date_order)

    @property
    def has_plain_fractions(self) -> bool:
        return self.plain is not None and bool(pa.types.is_floating(self.plain.type))

    @cached_property
    def mark(self) -> DecimalMark | None:
        if self.has_plain_fractions:
            return "point" if shows_decimal_point(self.cells.texts) else Numerals.of(self.present).evident_mark()
        return self.numerals.evident_mark() if self.numerals and not self.numerals.conflict() else None

    @cached_property
    def holds_quantities(self) -> bool:
        """Whether a column speaks for the file's decimal mark, as months (2021.01) and codes (4.12) do not."""
        assert self.cells.texts is not None
        head = tidied(self.cells.texts[:2000].combine_chunks()).drop_null()
        pointed = head.filter(matches(head, r"\d[.,]\d")).unique()
        if _CODE_NAME.search(self.cells.name) or pc.all(matches(pointed, _PERIOD), min_count=1).as_py():
            return False
        if not len(pointed) or not pc.all(matches(pointed, r"^[1-9]\d{0,3}[.,]\d{1,2}$")).as_py():
            return True
        return not self.is_first and 2 * pc.count_distinct(head).as_py() > len(head)

    @property
    def hints_at_comma(self) -> bool:
        """Whether the decimal mark seems to be a comma. Plain fractions hint at it only with the likes of 950."""
        if not self.has_plain_fractions:
            return self.mark == "comma" and self.holds_quantities
        texts = self.cells.texts
        assert texts is not None
        if shows_decimal_point(texts[:_SAMPLE]) or pc.min(pc.binary_length(texts)).as_py() > 3:
            return False
        return self.mark == "comma" or (self.mark is None and Numerals.of(self.present).leaps())

    def twin_code(self) -> str | None:
        """Return a text such as 1.10 if 1.1 occurs too, among numbers that all have one or two decimals."""
        assert self.cells.texts is not None
        for rows in (_SAMPLE, 5000):
            spellings = self.cells.texts[:rows].unique().drop_null()
            if holds(pc.invert(matches(spellings, r"^\d+\.[1-9]\d?$|^\d+$"))):
                return None
        padded = spellings.filter(matches(spellings, r"\.\d0$"))
        twins = padded.filter(pc.is_in(pc.utf8_slice_codeunits(padded, 0, -1), spellings))
        return twins[0].as_py() if len(twins) else None

    def rows(self, distinct: pa.Array) -> pa.ChunkedArray:
        return pa.chunked_array([distinct.take(self.encoded.indices)])

    def _mostly(self, mask: pa.Array) -> bool:
        return bool(len(mask) and 2 * mask.true_count >= len(mask))


def surveyed(columns: Sequence[Cells], date_order: DateOrder | None) -> dict[str, Survey]:
    """Make the one pass that each column needs over all its rows."""

    def survey(cells: Cells) -> tuple[str, Survey]:
        numbers = plain_numbers(cells.texts)
        plain = plain_dates(cells.texts) if numbers is None else numbers
        coded = as_dictionary(cells.texts) if plain is None else None
        return cells.name, Survey(cells, date_order, plain, coded, is_first=cells is columns[0])

    if len(columns) < 2 or len(columns[0]) < _ROWS_WORTH_THREADS:
        return dict(map(survey, columns))
    with ThreadPoolExecutor(min(pa.cpu_count(), 4)) as pool:
        return dict(pool.map(survey, columns))
