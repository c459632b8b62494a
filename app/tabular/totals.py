"""Rows and blocks that add up others, told by their labels and their arithmetic together."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.problems import InputError, listed, quoted
from app.tabular.labels import label_of
from app.tabular.marked_totals import doubt_averages, doubt_the_rest, drop_marked, drop_sums_of_some
from app.tabular.notes import Notes, which_rows
from app.tabular.sums import Mask
from app.tabular.total_labels import Mark
from app.tabular.total_search import Search, Suspects
from app.tabular.unmarked_totals import doubt_blocks, doubt_summary, drop_headings, drop_unmarked


@dataclass(frozen=True)
class Totals:
    certain: Mask
    doubtful: Mask
    groups: dict[str, pa.Array]  # columns of the labels that only the subtotals had, as in "risk group"


def find_totals(
    table: pa.Table, suspects: Suspects, release: Callable[[], None] = lambda: None, *, only_marked: bool = False
) -> Totals | None:
    """Return None where no row looks like a total. `release` is called when a column has been read through."""
    if table.num_rows < 3 - any(suspects.values()):
        return None
    search = Search(table, suspects, release)
    if not search.numeric:
        return None
    drop_marked(search)
    groups = {} if only_marked else drop_headings(search)
    drop_sums_of_some(search)
    if not only_marked:
        drop_unmarked(search)
        doubt_blocks(search)
        doubt_summary(search)
    doubt_the_rest(search)
    doubt_averages(search)
    totals = Totals(~search.kept, search.doubtful & search.kept, groups)
    return totals if totals.certain.any() or totals.doubtful.any() else None


def rows_to_drop(table: pa.Table, totals: Totals, suspects: Suspects, option: str | None, notes: Notes) -> Mask:
    """Say what was found. `option` is the option `totals`."""
    dropped = totals.certain | totals.doubtful if option == "drop-all" else totals.certain
    if dropped.any():
        notes.add(
            "totals_dropped", f"{_named(table, dropped, 'left out as totals')}. If that is data, set `totals=keep`."
        )
    if (doubtful := totals.doubtful & ~dropped).any():
        last = table.num_rows - 1
        for name, labels in suspects.items() if option is None and doubtful[last] else ():
            label = table.column(name)[last].as_py()
            if labels.get(label) == Mark.PLAIN and pc.sum(pc.equal(table.column(name), label)).as_py() == 1:
                detail = (
                    f"Row {last + 1} is ambiguous: it is called {quoted(label)}, but does not add up the rows above "
                    "it. Set `totals` to `drop` to leave it out, or to `keep` if it is data."
                )
                raise InputError(detail, code="ambiguous_file", field="totals", row=last + 1)
        notes.add(
            "totals_kept", f"{_named(table, doubtful, 'kept as data')}. If that is totals, set `totals=drop-all`."
        )
    return dropped


def point_out(table: pa.Table, totals: Totals, notes: Notes) -> None:
    """For a table that is taken as it is given."""
    what = _named(table, totals.certain | totals.doubtful, "kept as data")
    notes.add("totals_kept", f"{what}. If that is totals, remove it, or leave it out with `where`.")


def _named(table: pa.Table, rows: Mask, fate: str) -> str:
    first = int(np.argmax(rows))
    cells = listed((label_of(cell) for column in table.columns if (cell := column[first].as_py()) is not None), 5)
    return f"{which_rows(np.flatnonzero(rows) + 1)} {fate}: {cells}"
