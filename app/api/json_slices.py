"""Large JSON, parsed a slice at a time.

A parser holds the interpreter's lock until it returns, and takes twenty times the text's size. Between slices, quotes
are answered, and a body can be refused before it has cost that memory.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic_core import from_json

from app.limits import Limits
from app.problems import InputError, TooLargeError

SLICE_BYTES = 2**19
_BLOCK = SLICE_BYTES // 2
_OPEN, _CLOSE, _QUOTE, _COMMA = 1, -1, 2, 3
_CODES = np.zeros(256, np.int8)
_CODES[list(b'[{]}",')] = [_OPEN, _OPEN, _CLOSE, _CLOSE, _QUOTE, _COMMA]
_BLANK = re.compile(rb"[ \t\r\n]*+")
_KEY = re.compile(rb'[ \t\r\n]*+("(?:[^"\\]++|\\.)*+")[ \t\r\n]*+:')
_CLOSERS = {b"[": b"]", b"{": b"}"}


def parse(text: bytes, offset: int = 0) -> Any:
    """NaN and Infinity are let through, so that an error can name the column and row in which they stand."""
    try:
        return from_json(text, cache_strings="keys")
    except ValueError as error:
        raise _not_json(f"{error}, counting from byte {offset:,}" if offset else str(error)) from error


def outline(text: bytes, limits: Limits, start: int = 0, end: int | None = None, depth: int = 0) -> Any:
    """Return the value in a span of text, or if it is a large array or object, that as `Sliced`."""
    end = len(text) if end is None else end
    first = _skip_blanks(text, start, end)
    if end - start <= SLICE_BYTES or (opener := text[first : first + 1]) not in _CLOSERS:
        return parse(text[start:end], start)
    last = text.rfind(_CLOSERS[opener], first, end)
    if last < 0 or _skip_blanks(text, last + 1, end) != end:
        raise _not_json(f"the `{opener.decode()}` at byte {first:,} is not closed where it should be")
    return Sliced(text, limits, first + 1, last, depth + 1)


def whole(value: Any) -> Any:
    """Return an outline with everything in it parsed."""
    if not isinstance(value, Sliced):
        return value
    if value.is_array:
        if value.count > value.limits.max_rows:
            raise TooLargeError("The number of rows", value.limits.max_rows, "max_rows")
        return [whole(item) if type(item) is Sliced else item for items in value.slices() for item in items]
    return {key: whole(item) for members in value.slices() for key, item in members.items()}


class Sliced:
    """An array or object whose text has been cut at its own commas, into short runs of items and single long items."""

    def __init__(self, text: bytes, limits: Limits, start: int, end: int, depth: int) -> None:
        self._text, self.limits, self._depth = text, limits, depth
        self._opener = text[start - 1 : start]
        self.is_array = self._opener == b"["
        self._runs: list[tuple[int, int]] = []
        self.count = 0
        if _skip_blanks(text, start, end) == end:
            return
        begun = start
        for commas in self._commas(start, end):
            self.count += len(commas)
            for cut in sorted({commas[0], commas[-1]} if commas[0] - begun > _BLOCK else {commas[-1]}):
                self._runs.append((begun, int(cut)))
                begun = int(cut) + 1
        self._runs.append((begun, end))
        self.count += 1

    def slices(self) -> Iterator[Any]:
        """Yield the items in order, as lists or dictionaries. A long item comes alone, and as an outline."""
        text = self._text
        for start, end in self._runs:
            if _skip_blanks(text, start, end) == end:
                raise _not_json(f"a value is missing at byte {start:,}")
            if end - start <= SLICE_BYTES:
                yield parse(b"".join((self._opener, text[start:end], _CLOSERS[self._opener])), start - 1)
            elif self.is_array:
                yield [outline(text, self.limits, start, end, self._depth)]
            elif key := _KEY.match(text, start, end):
                yield {parse(key[1], start): outline(text, self.limits, key.end(), end, self._depth)}
            else:
                raise _not_json(f"a key is missing at byte {start:,}")

    def _commas(self, start: int, end: int) -> Iterator[Any]:
        """Yield, for each block that has any, the places of the commas that part this container's own items."""
        depth, in_string, escaped = 0, False, False
        for at in range(start, end, _BLOCK):
            block = self._text[at : min(at + _BLOCK, end)]
            block = (b" " + block[1:] if escaped else block).replace(b"\\\\", b"  ").replace(b'\\"', b"  ")
            escaped = block.endswith(b"\\")
            codes = _CODES.take(np.frombuffer(block, np.uint8))
            if not len(places := np.flatnonzero(codes)):
                continue
            marks = codes[places]
            quoted = np.logical_xor.accumulate(marks == _QUOTE) ^ in_string
            depths = depth + np.cumsum(np.where(quoted | (marks > _OPEN), 0, marks), dtype=np.int32)
            if self._depth + depths.max() > self.limits.max_json_depth:
                raise TooLargeError("The nesting of the JSON", self.limits.max_json_depth, "max_json_depth")
            depth, in_string = int(depths[-1]), bool(quoted[-1])
            if len(commas := places[(marks == _COMMA) & ~quoted & (depths == 0)]):
                yield at + commas


def _skip_blanks(text: bytes, start: int, end: int) -> int:
    blanks = _BLANK.match(text, start, end)
    return blanks.end() if blanks else start


def _not_json(cause: str) -> InputError:
    return InputError(f"The body is not JSON in UTF-8: {cause}.", code="invalid_json")
