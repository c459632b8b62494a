"""Pivot tables, which show a label only where it changes."""

import re
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.problems import quoted
from app.tabular.cells import Cells
from app.tabular.headers import are_periods, is_figure
from app.tabular.labels import compact
from app.tabular.notes import Notes
from app.tabular.number_text import matches
from app.tabular.sums import Mask, Rows
from app.tabular.total_labels import PERHAPS_TOTAL

_NO_LABEL = r"^\((?i:blank|empty|leer|vide|en blanco|vuoto|leeg|vazio|tom|puste|пусто|空白)\)$"
_BLANK_ITEM = re.compile(rf"{_NO_LABEL}|^\(.*\) (?a:\w)+$")  # or its subtotal
_COMPACT = re.compile(r"(?i)row labels|zeilenbeschriftungen|étiquettes de lignes|etiquetas de fila|rijlabels")
_MOST_LEVELS = 4


def unfolded(columns: list[Cells], as_written: set[str], notes: Notes) -> list[Cells]:
    """Return a table with every label in every row. Columns `as_written` stay as they are."""
    if len(columns) < 2 or len(columns[0]) < 2:
        return columns
    columns = _without_blank_items(columns, notes)
    if len(columns) > 1 and _COMPACT.fullmatch(columns[0].name):
        columns = _with_headings_as_labels(columns, notes)
    outer = list(
        takewhile(lambda cells: cells.name not in as_written and _is_sparse(cells), columns[:-2][:_MOST_LEVELS])
    )
    nestings = (_sources_of_labels(columns[: levels + 1]) for levels in range(len(outer), 0, -1))
    if (sources := next(filter(None, nestings), None)) is None:
        return columns
    is_heading = _are_blank(columns[len(sources) :])
    for at, rows in enumerate(sources):
        what = "labels stand only where they change, so each was repeated in the empty cells beneath it"
        notes.column("labels_repeated", columns[at].name, f"{what}. If they are missing, name it in `text_columns`")
        columns = [*columns[:at], columns[at].take(rows), *columns[at + 1 :]]
    return [cells.select(pa.array(~is_heading)) for cells in columns] if is_heading.any() else columns


def note_groups(source: str, name: str, notes: Notes) -> None:
    """A fit that names the old column would take the years within each risk for the risks, so the note is on that."""
    what = f"the names of groups stood among their rows, and were moved to the new column {quoted(name)}"
    notes.column("labels_repeated", source, f"{what}. If they are the risks, name that column")


def _are_blank(columns: list[Cells]) -> Mask:
    return np.asarray(np.logical_and.reduce([cells.blank().to_numpy() for cells in columns]))


def _is_sparse(cells: Cells) -> bool:
    blank = cells.select(slice(0, 2000)).blank().to_numpy()
    return bool(blank.mean() >= 0.25)


def _without_blank_items(columns: list[Cells], notes: Notes) -> list[Cells]:
    """A pivot table over whole columns has a row and a column called "(blank)", with nothing in them."""

    def are_empty(cells: Cells) -> Mask:
        return np.asarray(matches(cells.written().fill_null(""), rf"^\s*[-0]?\s*$|{_NO_LABEL}").to_numpy())

    kept = [cells for cells in columns if not (re.search(_NO_LABEL, cells.name) and are_empty(cells).all())]
    if not kept:
        return columns
    start = max(len(columns[0]) - 5, 0)
    labels = kept[0].select(slice(start, None)).written().to_pylist()
    is_item = np.array([_BLANK_ITEM.search(label or "") is not None for label in labels])
    for cells in kept[1:] if is_item.any() else ():
        is_item &= are_empty(cells.select(slice(start, None)))
    if is_item.any() or len(kept) < len(columns):
        notes.add("rows_skipped", "A pivot table's empty row or column for blank labels was skipped.")
    keep = pa.array(np.append(np.ones(start, dtype=bool), ~is_item)) if is_item.any() else None
    return kept if keep is None else [cells.select(keep) for cells in kept]


def _with_headings_as_labels(columns: list[Cells], notes: Notes) -> list[Cells]:
    """In the compact form, a group's name has a row of its own above the labels within it."""
    is_heading = _are_blank(columns[1:])
    if not is_heading[0] or is_heading.sum() < 2 or (is_heading[1:] & is_heading[:-1]).any():
        return columns
    groups = replace(columns[0].take(_latest(is_heading)), name=f"{columns[0].name} group")
    note_groups(columns[0].name, groups.name, notes)
    return [cells.select(pa.array(~is_heading)) for cells in (groups, *columns)]


def _latest(shown: Mask) -> Rows:
    return np.maximum.accumulate(np.where(shown, np.arange(len(shown)), 0))


def _sources_of_labels(labels: list[Cells]) -> list[Rows] | None:
    """Return the row from which each row takes each outer label. None unless the labels nest as a pivot's do."""
    texts = [cells.written().combine_chunks() for cells in labels]
    shown = [~cells.blank().to_numpy() for cells in labels]
    is_total = np.logical_or.reduce([matches(each, PERHAPS_TOTAL).to_numpy(zero_copy_only=False) for each in texts])
    inner = texts[-1].filter(pa.array(shown[-1] & ~is_total))
    distinct = inner.unique()[:50].to_pylist()
    recur = 2 * pc.count_distinct(inner).as_py() <= len(inner) + 2
    are_counted = all(map(str.isdecimal, distinct)) and recur and max(map(len, distinct), default=0) < 4
    are_figures = any(map(is_figure, distinct))
    if not distinct or not shown[0][0] or (are_figures and not are_counted and not are_periods(distinct)):
        return None
    begins, sources = np.zeros(len(is_total), dtype=bool), []
    for at, (column, is_shown) in enumerate(zip(texts, shown, strict=True)):
        codes = column.dictionary_encode().indices.fill_null(0).to_numpy()
        keys = (np.cumsum(begins) * len(codes) + codes)[is_shown & ~is_total]
        if len(compact(keys)[1]) < len(keys) or len(keys) < 2:
            return None  # a label stands twice within its group
        if at < len(texts) - 1:
            source = _latest(is_shown | begins)
            has_inner = np.logical_or.reduce(shown[at + 1 :])
            if not is_shown[source[has_inner & ~is_total]].all():
                return None
            sources.append(np.where(has_inner, source, np.arange(len(source))))
            begins = begins | is_shown
    return sources if recur or (not are_figures and shown[0].mean() <= 0.5) else None
