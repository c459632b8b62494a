"""Identifiers: their one spelling, and their integer codes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from itertools import chain
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from app.tabular.building import list_column

_WHOLE_WITH_ZEROS = r"^(-?(?:0|[1-9][0-9]*))\.0+$"
_whole_with_zeros = re.compile(_WHOLE_WITH_ZEROS)
_SAMPLE = 2000  # the rows that show whether a column is in order
_LONGEST_SERIAL = 20  # bytes
_MOST_BYTES = 2**29  # well within what one Arrow array holds


def label_of(value: object) -> str:
    """Return an identifier's spelling: 7, 7.0, "7" and "7.0" are "7", while "007" stays as it is."""
    if type(value) is int:
        return str(value)
    if isinstance(value, str):
        text = value.strip() if value.isascii() else normalize("NFC", value).strip()
        return _whole_with_zeros.sub(r"\1", text) if "." in text else text
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return value.isoformat() if isinstance(value, date) else str(value)


@dataclass(frozen=True)
class Labels:
    """A column of identifiers. Names are sorted (numbers by value), so codes do not depend on the order of rows."""

    codes: NDArray[np.intp]  # (rows,), positions in `names`
    names: pa.Array  # strings, each used by at least one row

    @property
    def count(self) -> int:
        return len(self.names)


def compact(keys: NDArray[np.integer]) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
    """Return each key's rank among the distinct keys, and the distinct keys in order."""
    low, high = (int(keys.min()), int(keys.max())) if len(keys) else (0, 0)
    if high - low > 4 * len(keys) + 1024:
        encoded = pc.dictionary_encode(pa.array(keys))
        distinct, ranks = np.unique(encoded.dictionary.to_numpy(), return_inverse=True)
        return ranks[encoded.indices.to_numpy()], distinct.astype(np.int64)
    offsets = np.subtract(keys, low, dtype=np.intp)
    used = np.zeros(high - low + 1, dtype=bool)
    used[offsets] = True
    return offsets if used.all() else (np.cumsum(used) - 1)[offsets], np.flatnonzero(used) + low


def encode(column: pa.ChunkedArray) -> Labels:
    """Code a column that has no missing values."""
    if pa.types.is_signed_integer(column.type):
        codes, distinct = compact(column.to_numpy())
        return Labels(codes, pa.array(distinct).cast(pa.string()))
    if len(column) > _SAMPLE and _has_runs(column[:_SAMPLE]):
        # An entity's rows usually stand together, and comparing neighbours is far quicker than hashing them.
        starts = np.flatnonzero(run_starts(column))
        runs = _encode_each(column.take(starts))
        return Labels(np.repeat(runs.codes, np.diff(starts, append=len(column))), runs.names)
    return _encode_each(column)


def as_dictionary(texts: pa.ChunkedArray) -> pa.DictionaryArray:
    """Code texts as they are written, in the order in which they appear."""
    if len(texts) <= _SAMPLE or not _has_runs(texts[:_SAMPLE]):
        return pc.dictionary_encode(texts).combine_chunks()
    starts = np.flatnonzero(run_starts(texts))
    names = texts.take(starts).combine_chunks()
    firsts = pa.DictionaryArray.from_arrays(np.arange(len(names), dtype=np.int32), names, safe=False)
    firsts = firsts if not names.null_count and _is_increasing(names) else pc.dictionary_encode(names)
    codes = np.repeat(firsts.indices.fill_null(-1).to_numpy(), np.diff(starts, append=len(texts)))
    indices = pa.array(codes, mask=codes < 0 if names.null_count else None)
    return pa.DictionaryArray.from_arrays(indices, firsts.dictionary, safe=False)


def _has_runs(sample: pa.ChunkedArray) -> bool:
    """A few labels fall into short runs by chance, and are quick to hash."""
    runs = run_starts(sample).sum()
    return bool(runs < len(sample) / 5 or (runs < len(sample) / 2 and pc.count_distinct(sample).as_py() > runs / 4))


def path_column(names: Sequence[pa.Array], codes: Sequence[NDArray[np.intp]]) -> pa.Array:
    """Return a column of lists, in which item k of row i is `names[k][codes[k][i]]`."""
    starts = np.cumsum([0, *map(len, names[:-1])])
    places = np.empty((len(codes[0]), len(codes)), np.int32)  # Arrow's offsets allow no more names than that
    for level, (of_level, start) in enumerate(zip(codes, starts, strict=False)):
        np.add(of_level, start, out=places[:, level], casting="unsafe")
    items = pa.concat_arrays(list(names)).take(places.ravel())
    return list_column(items, len(codes[0]), len(codes))


def run_starts(column: pa.ChunkedArray) -> NDArray[np.bool_]:
    """Mark the rows that differ from the one before them. An empty row differs from every other."""
    changes = np.zeros(len(column), dtype=bool)
    if column.type == pa.string() and not column.null_count and (characters := _characters(column)) is not None:
        width = characters.shape[1]
        size = min(8, 2 ** (width.bit_length() - 1))  # bytes that compare as one integer
        for start in {*range(0, width - size, size), width - size}:
            words = characters[:, start : start + size].view(f"u{size}")[:, 0]
            changes[1:] |= words[1:] != words[:-1]
    else:
        changes[1:] = pc.not_equal(column[1:], column[:-1]).fill_null(True).to_numpy()
    changes[0] = True
    return changes


def _characters(texts: pa.ChunkedArray) -> NDArray[np.uint8] | None:
    """Return the bytes of texts, a row for each, if all are equally long and short enough for serial numbers."""
    size = pc.binary_length(texts[0]).as_py() * len(texts)
    if not 0 < size <= min(_LONGEST_SERIAL * len(texts), _MOST_BYTES) or texts.nbytes > 2 * _MOST_BYTES:
        return None
    whole = texts.chunk(0) if texts.num_chunks == 1 else texts.combine_chunks()
    offsets = np.frombuffer(whole.buffers()[1], np.int32, len(texts) + 1, 4 * whole.offset)
    if offsets[-1] - offsets[0] != size or not _are_evenly_spaced(offsets, size // len(texts)):
        return None
    return np.frombuffer(whole.buffers()[2], np.uint8, size, offsets[0]).reshape(len(texts), -1)


def _are_evenly_spaced(offsets: NDArray[np.int32], step: int) -> bool:
    """Check a block at a time: a difference as long as a large column costs more to allocate than to compute."""
    blocks = (offsets[start : start + 2**16 + 1] for start in range(0, len(offsets) - 1, 2**16))
    return all((np.diff(block) == step).all() for block in blocks)


def _is_increasing(values: pa.Array | pa.ChunkedArray) -> bool:
    return all(pc.all(pc.less(part[:-1], part[1:])).as_py() for part in (values[:_SAMPLE], values))


def _encode_each(column: pa.ChunkedArray) -> Labels:
    if _is_increasing(column):
        values, indices = column.combine_chunks(), np.arange(len(column))
    else:
        values, indices = _distinct(column)
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        spelled = _spell_text(values.cast(pa.string()))
        ranks = _text_ranks(spelled)
    else:
        spelled = pa.array([label_of(value) for value in values.to_pylist()], pa.string())
        if pa.types.is_floating(values.type):
            values = pc.add(values, 0.0)  # -0.0 is 0
        ranks = _dense_ranks(values)
    first = np.empty(int(ranks.max(initial=-1)) + 1, dtype=np.intp)
    first[ranks] = np.arange(len(ranks))
    return Labels(ranks[indices], spelled.take(first))


def _distinct(column: pa.ChunkedArray) -> tuple[pa.Array, NDArray[np.intp]]:
    """Return the distinct values, and each row's position among them."""
    is_varied = len(column) > _SAMPLE and pc.count_distinct(column[:_SAMPLE]).as_py() > _SAMPLE / 2
    if is_varied and column.type == pa.string() and (keys := _as_numbers(column)) is not None:
        indices, distinct = compact(keys)
        rows = np.empty(len(distinct), dtype=np.intp)
        rows[indices] = np.arange(len(indices))
        return column.take(rows).combine_chunks(), indices
    encoded = pc.dictionary_encode(column).combine_chunks()
    return encoded.dictionary, encoded.indices.to_numpy()


def _as_numbers(texts: pa.ChunkedArray) -> NDArray[np.int64] | None:
    """Return a different number for each different text, with its bytes as digits. None if they would not fit.

    Serial numbers such as "P0012345" then lie close together and in order, and need neither hashing nor sorting.
    """
    lengths = pc.binary_length(texts).to_numpy()
    is_ragged = bool(lengths.min() < lengths.max() <= _LONGEST_SERIAL)
    if (characters := _characters(pc.ascii_rpad(texts, int(lengths.max()), "0") if is_ragged else texts)) is None:
        return None
    keys, span = np.zeros(len(texts), dtype=np.int64), 1
    for digits in chain(map(np.ascontiguousarray, characters.T), [lengths] * is_ragged):
        low = digits.min()
        if (base := int(digits.max() - low) + 1) > 1:
            if (span := span * base) > 2**62:
                return None
            keys *= base
            keys += digits - low
    return keys


def _spell_text(texts: pa.Array) -> pa.Array:
    if pc.all(pc.ascii_is_alnum(texts), min_count=0).as_py():
        return texts
    if not pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        # An accent can be one character or two.
        return pa.array([label_of(text) for text in texts.to_pylist()], pa.string())
    trimmed = pc.utf8_trim_whitespace(texts)
    if pc.any(pc.match_substring(trimmed, ".")).as_py():
        return pc.replace_substring_regex(trimmed, _WHOLE_WITH_ZEROS, r"\1")
    return trimmed


def _dense_ranks(values: pa.Array) -> NDArray[np.intp]:
    if _is_increasing(values):
        return np.arange(len(values))
    return np.asarray(pc.rank(values, tiebreaker="dense").to_numpy(), dtype=np.intp) - 1


def _text_ranks(texts: pa.Array) -> NDArray[np.intp]:
    ranks = _dense_ranks(texts)
    if pc.all(pc.ascii_is_decimal(texts)).as_py():
        # Shorter runs of digits first, so that "9" precedes "10" as it does in a numeric column.
        return compact(pc.binary_length(texts).to_numpy().astype(np.int64) * len(texts) + ranks)[0]
    return ranks
