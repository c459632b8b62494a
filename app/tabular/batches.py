"""A table too large to infer at once: each batch of rows is inferred alone, and then they are made to agree."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from app.tabular.cells import Cells, as_text, joined
from app.tabular.inference import Inference, Points
from app.tabular.notes import Notes
from app.tabular.number_text import try_cast
from app.tabular.options import ReadOptions
from app.tabular.spill import Spill
from app.tabular.total_labels import Mark, suspect_labels

Batches = Callable[[Notes], Iterator[list[Cells]]]  # reads the rows afresh, and notes what it skips


@dataclass(frozen=True)
class Typed:
    table: pa.Table
    notes: Notes
    suspects: dict[str, dict[str, Mark]] = field(default_factory=dict)  # labels that could be those of totals
    release: Callable[[], None] = lambda: None


def typed_at_once(columns: list[Cells], options: ReadOptions, points: Points) -> Typed:
    inference = Inference(columns, options, Notes(), points)
    table = inference.table()
    return Typed(table, inference.notes, {name: suspect_labels(each) for name, each in inference.spellings.items()})


def typed_in_batches(batches: Batches, options: ReadOptions, points: Points) -> Typed:
    notes, inferred, rows = Notes(), Notes(), 0
    suspects: dict[str, dict[str, Mark]] = {}
    choices: dict[tuple[str, str], set[str]] = {}
    with tempfile.TemporaryFile() as file:
        spill = Spill(file)
        for columns in batches(notes):
            inference = Inference(columns, options, Notes(), points, rows_before=rows)
            spill.add(inference.table(defers_doubts=True))
            inferred.extend_with_other_columns(inference.notes)
            rows += len(columns[0])
            for name, distinct in inference.spellings.items():
                suspects.setdefault(name, {}).update(suspect_labels(distinct))
            for key, choice in inference.choices.items():
                choices.setdefault(key, set()).add(choice)
            del columns, inference
        parts = spill.tables()
    unsettled = {name for (name, what), made in choices.items() if len(made) > 1 or what == "doubt"}
    types = {name: {part[name].type for part in parts if _is_filled(part[name])} for name in parts[0].column_names}
    unsettled |= {
        name for name, found in types.items() if len(found) > 1 and pa.date32() in found and pa.string() not in found
    }
    if unsettled or any(part.schema != parts[0].schema for part in parts):
        settled = _with_shown(options, choices, unsettled)
        whole = {name: _whole_column(batches, name, settled, points, inferred) for name in sorted(unsettled)}
        with tempfile.TemporaryFile() as file:
            agreed, rows = Spill(file), 0
            for part, columns in zip(parts, batches(Notes()), strict=True):
                own = {cells.name: _as_type(part[cells.name], cells, types[cells.name]) for cells in columns}
                agreed.add(pa.table(own | {name: column[rows : rows + len(part)] for name, column in whole.items()}))
                rows += len(part)
                spill.release()
            spill, parts = agreed, agreed.tables()
    notes.extend(inferred)
    table = pa.concat_tables(parts)
    texts = {name: labels for name, labels in suspects.items() if table[name].type == pa.string()}
    return Typed(table, notes, texts, spill.release)


def _is_filled(column: pa.ChunkedArray) -> bool:
    return bool(column.null_count < len(column))


def _with_shown(options: ReadOptions, choices: dict[tuple[str, str], set[str]], unsettled: set[str]) -> ReadOptions:
    """Return the options with the decimal mark and order of dates that the other columns agree on."""
    for option in ("decimal", "date_order"):
        made = [made for (name, what), made in choices.items() if what == f"shown {option}" and name not in unsettled]
        if getattr(options, option) is None and len(shown := set().union(*made)) == 1:
            options = options.model_copy(update={option: shown.pop()})
    return options


def _whole_column(batches: Batches, name: str, options: ReadOptions, points: Points, notes: Notes) -> pa.ChunkedArray:
    cells = joined(name, [cells for columns in batches(Notes()) for cells in columns if cells.name == name])
    notes.forget(name)
    alone = options.model_copy(update={"text_columns": None, "date_columns": None})
    return Inference([cells], alone, notes, points).table().column(0)


def _as_type(column: pa.ChunkedArray, cells: Cells, types: set[pa.DataType]) -> pa.ChunkedArray:
    """Return one batch of a column in the type that holds all of its batches."""
    if len(types) < 2:
        wanted = next(iter(types), pa.int64())
        return column if column.type == wanted else pa.chunked_array([pa.nulls(len(column), wanted)])
    if types == {pa.int64(), pa.float64()}:
        return column.cast(pa.float64(), safe=False)
    if column.type == pa.string():
        return column
    written = pc.if_else(column.is_valid(), pc.utf8_trim_whitespace(cells.texts), None)
    plain = try_cast(written, column.type)
    is_as_written = plain is not None and plain.equals(column)
    return written if is_as_written or column.type == pa.bool_() else as_text(column)
