"""A whole book priced through a quoter, with each distinct row asked for once."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.estimators.arrays import Codes, Vector
from app.kinds.kind import Fit
from app.kinds.quoting import Quoter
from app.kinds.shared.table_rows import TableRows
from app.tabular.labels import compact
from app.tabular.names import fold
from app.tabular.table import Table

_BLOCK = 50_000  # rows; a quoter's working memory is many times that of its premiums


def book_premiums(fit: Fit, book: Table) -> Vector:
    """Return the premium of every row. An error names the row of the user's file."""
    return book_quotes(fit.quoter(), fit.quote_columns + fit.optional_columns, book)["premium"]


def book_quotes(
    quoter: Quoter, columns: Sequence[str], book: Table, fields: Sequence[str] = ("premium",)
) -> dict[str, Vector]:
    """Return numeric fields of every row's quote, from a quoter that reads no other `columns`."""
    distinct, codes = distinct_rows(book, present(book, columns))
    with np.errstate(all="ignore"):
        parts = [rows.quotes(quoter, ["premium", *fields]) for rows in _in_blocks(distinct)]
    return {field: np.concatenate([part[field] for part in parts])[codes] for field in fields}


def present(book: Table, columns: Sequence[str]) -> list[str]:
    """Return the book's own names of those columns that it has, each once."""
    names = set(map(fold, book.schema.names))
    return list(dict.fromkeys(book.resolve(column) for column in columns if fold(column) in names))


def distinct_rows(book: Table, columns: Sequence[str]) -> tuple[Table, Codes]:
    """Return the first row with each combination of these columns' values, and every row's position among those."""
    codes = np.zeros(len(book), np.intp)
    for name in columns:
        if (column := book.column(name)).type != pa.null():
            encoded = pc.dictionary_encode(column.combine_chunks(), null_encoding="encode")
            codes = compact(codes * len(encoded.dictionary) + encoded.indices.to_numpy())[0]
    rows = np.arange(len(book))
    first = np.full(codes.max() + 1, len(book))
    np.minimum.at(first, codes, rows)
    is_first = first[codes] == rows
    return book.subset(is_first), (np.cumsum(is_first) - 1)[first][codes]


def _in_blocks(table: Table) -> Iterator[TableRows]:
    blocks = np.arange(len(table)) // _BLOCK
    for block in range(blocks[-1] + 1):
        rows = TableRows(table.subset(blocks == block))
        rows.brief = True
        yield rows
