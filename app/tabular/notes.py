"""What the reader tells the user about its inferences."""

import pyarrow as pa
import pyarrow.compute as pc

from app.problems import Notice, quoted
from app.tabular.number_text import holds, matches

_MOST_OF_A_KIND = 20
_MOST_LABELS = 5000  # beyond this a column holds identifiers, in which letter case may matter
_PLAIN = r"^(?i)(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|\d{4}-\d\d-\d\d)$"


class Notes:
    def __init__(self) -> None:
        self._messages: dict[str, list[str]] = {}

    def add(self, code: str, message: str) -> None:
        self._messages.setdefault(code, []).append(message)

    def column(self, code: str, name: str, what: str) -> None:
        self.add(code, f"In column {quoted(name)}, {what}.")

    def extend(self, other: "Notes") -> None:
        for code, messages in other._messages.items():
            self._messages.setdefault(code, []).extend(messages)

    def notices(self) -> list[Notice]:
        notices = []
        for code, messages in self._messages.items():
            notices += [Notice(code, message) for message in messages[:_MOST_OF_A_KIND]]
            if len(messages) > _MOST_OF_A_KIND:
                notices.append(Notice(code, f"There are {len(messages) - _MOST_OF_A_KIND:,} more notes of this kind."))
        return notices


def note_odd_labels(name: str, column: pa.ChunkedArray, distinct: pa.Array, has_values: bool, notes: Notes) -> None:
    """Point out stray text among numbers or dates, and labels that are probably one label typed in two ways."""
    head = matches(column[:1000].drop_null(), _PLAIN)
    if has_values or 2 * (pc.sum(head).as_py() or 0) > len(head):
        odd = pc.invert(pc.match_substring_regex(column, _PLAIN))
        if holds(odd):
            row = pc.index(odd, True).as_py()
            what = (
                f"{quoted(column[row].as_py())} in row {row + 1} is not a number or date like the others, so it is text"
            )
            notes.column("mixed_column", name, what)
    if len(distinct) <= _MOST_LABELS:
        labels = distinct.drop_null().unique()
        keys = pc.utf8_lower(pc.utf8_normalize(labels, "NFKC"))
        keys = pc.replace_substring_regex(pc.utf8_rtrim(keys, "."), r"\s+", " ")
        seen: dict[str, str] = {}
        for key, label in zip(keys.to_pylist(), labels.to_pylist(), strict=True):
            if seen.setdefault(key, label) != label:
                what = f"{quoted(seen[key])} and {quoted(label)} are kept apart. If they are one, spell them alike"
                notes.column("similar_labels", name, what)
                return
