"""What the reader tells the user about its inferences."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from app.problems import Notice, quoted
from app.tabular.number_text import holds, matches
from app.tabular.table import Table

_MOST_OF_A_KIND = 20
_MOST_LABELS = 5000  # beyond this a column holds identifiers, in which letter case may matter
_ERRORS = ["#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!", "#BEZUG!", "#WERT!", "#NV", "#VALEUR!"]
_NO_LABELS = pa.array([*_ERRORS, '"', "''", "〃", "ditto", "Ditto", "do."])
_PLAIN = r"^(?i)(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|\d{4}-\d\d-\d\d)$"


class Notes:
    def __init__(self) -> None:
        self._notices: dict[Notice, str | None] = {}  # each with the one column that it is about

    def add(self, code: str, message: str) -> None:
        self._notices[Notice(code, message)] = None

    def column(self, code: str, name: str, what: str) -> None:
        self._notices[Notice(code, f"{_opening(name)}{what}.")] = name

    def extend(self, other: "Notes") -> None:
        self._notices |= other._notices

    def extend_with_other_columns(self, other: "Notes") -> None:
        """Add the notes that say something new about a column, rather than give another example."""
        said = {(notice.code, name) for notice, name in self._notices.items()}
        self._notices |= {notice: name for notice, name in other._notices.items() if (notice.code, name) not in said}

    def forget(self, column: str) -> None:
        self._notices = {notice: name for notice, name in self._notices.items() if name != column}

    def notices(self) -> list[Notice]:
        return list(self._notices)


class ColumnsInUse:
    """Records which columns of its tables a fit reads, so that it is warned of those alone."""

    def __init__(self, load_table: Callable[[str], Table]) -> None:
        self._load_table = load_table
        self._used: dict[str, set[str]] = {}

    def load_table(self, identifier: str) -> Table:
        table, used = self._load_table(identifier), self._used.setdefault(identifier, set())

        def load(name: str) -> pa.ChunkedArray:
            used.add(name)
            return table.load(name)

        return replace(table, load=load)

    def relevant(self, notices: Mapping[str, Iterable[Notice]]) -> list[Notice]:
        """`notices` are those of each table. They are told apart by their words, which is all that is stored."""
        by_code: dict[str, dict[Notice, None]] = {}
        for identifier, own in notices.items():
            for notice in own:
                if identifier not in self._used or _concerns(notice, self._used[identifier]):
                    by_code.setdefault(notice.code, {})[notice] = None
        kept = []
        for code, alike in by_code.items():
            kept += list(alike)[:_MOST_OF_A_KIND]
            if len(alike) > _MOST_OF_A_KIND:
                kept.append(Notice(code, f"There are {len(alike) - _MOST_OF_A_KIND:,} more notes of this kind."))
        return kept


def which_rows(numbers: NDArray[np.intp]) -> str:
    """Return how a note on totals begins."""
    return f"Row {numbers[0]} was" if len(numbers) == 1 else f"Row {numbers[0]} and {len(numbers) - 1:,} more were"


def still_in_doubt(of_reader: Iterable[Notice], of_fit: Iterable[Notice]) -> list[Notice]:
    """Leave out the reader's doubt about totals where a fit has dropped just those rows."""
    dropped = {notice.message.partition(" left out")[0] for notice in of_fit if notice.code == "totals_dropped"}
    return [n for n in of_reader if n.code != "totals_kept" or n.message.partition(" kept as")[0] not in dropped]


def _opening(name: str) -> str:
    return f"In column {quoted(name)}, "


def _concerns(notice: Notice, columns: set[str]) -> bool:
    if notice.code == "columns_renamed":
        return notice.message.endswith(" more.") or any(quoted(name) in notice.message for name in columns)
    is_of_a_column = notice.message.startswith('In column "') and not notice.code.startswith("totals_")
    return not is_of_a_column or notice.message.startswith(tuple(map(_opening, columns)))


def note_odd_labels(
    name: str, column: pa.ChunkedArray, distinct: pa.Array, has_values: bool, notes: Notes, rows_before: int
) -> None:
    """Point out stray text among numbers or dates, and labels that are probably one label typed in two ways."""
    head = matches(column[:1000].drop_null(), _PLAIN)
    if has_values or 2 * (pc.sum(head).as_py() or 0) > len(head):
        odd = pc.invert(pc.match_substring_regex(column, _PLAIN))
        if holds(odd):
            row = pc.index(odd, True).as_py()
            what = (
                f"{quoted(column[row].as_py())} in row {rows_before + row + 1} is not a number or date like the others"
            )
            notes.column("mixed_column", name, f"{what}, so it is text")
    elif holds(pc.is_in(distinct, _NO_LABELS)):
        label = column[row := pc.index(pc.is_in(column, _NO_LABELS), True).as_py()].as_py()
        kind = "a spreadsheet's error" if label[0] == "#" else "a ditto mark"
        what = f"{quoted(label)} in row {rows_before + row + 1} is {kind}"
        notes.column("mixed_column", name, f"{what}, and was kept as text. Correct every such cell")
    if len(distinct) <= _MOST_LABELS:
        labels = distinct.drop_null().unique()
        if pc.all(pc.ascii_is_alnum(labels)).as_py():
            keys = pc.ascii_lower(labels)
        else:
            keys = pc.utf8_lower(pc.utf8_normalize(labels, "NFKC"))
            keys = pc.replace_substring_regex(keys, r"\.+$| ?\(cont(?:inued|'?d|\.)\.?\)$", "")
            keys = pc.replace_substring_regex(keys, r"\s+", " ")
        if keys.equals(labels) or len(keys.unique()) == len(keys):
            return
        seen: dict[str, str] = {}
        for key, label in zip(keys.to_pylist(), labels.to_pylist(), strict=True):
            if seen.setdefault(key, label) != label:
                what = f"{quoted(seen[key])} and {quoted(label)} are kept apart. If they are one, spell them alike"
                notes.column("similar_labels", name, what)
                return
