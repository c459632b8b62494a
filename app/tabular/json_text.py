"""Checks on JSON text that come before parsing it."""

import numpy as np

from app.limits import Limits
from app.problems import TooLargeError

_STEPS = bytes.maketrans(b'[{]}"', b"\x01\x01\xff\xff\x00")
_OTHER = bytes(set(range(256)) - set(b'[{]}"'))
_BLOCK = 1 << 20


def check_json_size(content: bytes, limits: Limits, rows_setting: str = "max_rows") -> None:
    """Refuse JSON that nests too deeply or has far too many rows, since parsed it takes twenty times the memory.

    Brackets within strings do not count.
    """
    if len(content) < 4096 and content.count(b"[") + content.count(b"{") <= limits.max_json_depth:
        return
    if b"\\" in content:
        content = content.replace(b"\\\\", b"").replace(b'\\"', b"")
    # Dropping two adjacent quotes leaves every bracket on its side of a string, and drops nearly all strings.
    marks = np.frombuffer(content.translate(_STEPS, _OTHER).replace(b"\0\0", b""), np.int8)
    depth, in_string, most_rows = 0, False, getattr(limits, rows_setting)
    room = 2 * (most_rows + limits.max_columns)  # for lists and objects: a request may hold two tables
    for start in range(0, len(marks), _BLOCK):
        steps = marks[start : start + _BLOCK]
        quoted = np.logical_xor.accumulate(steps == 0) ^ in_string
        steps = np.where(quoted, 0, steps)
        depths = depth + np.cumsum(steps, dtype=np.int64)
        if depths.max() > limits.max_json_depth:
            raise TooLargeError("The nesting of the JSON", limits.max_json_depth, "max_json_depth")
        if (room := room - np.count_nonzero(steps > 0)) < 0:
            raise TooLargeError("The number of rows", most_rows, rows_setting)
        depth, in_string = int(depths[-1]), bool(quoted[-1])
