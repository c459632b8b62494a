"""Text in any usual encoding into UTF-8."""

import codecs
import re

import pyarrow as pa

from app.problems import InputError, quoted
from app.tabular.notes import Notes
from app.tabular.unpacking import unreadable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [*(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 949, 950)), "gbk"]
_ALLOWED = re.compile(r"utf-(8|16|32).*|cp\d+|iso8859-\d+|ascii|mac-\w+|koi8-\w|gb\w+|big5\w*|euc_\w+|shift_jis\w*")
_FOREIGN_WORD = re.compile(rb"(?<![^,;\t\r\n\"])[^,;\t\r\n\"\x80-\xff]{0,80}[\x80-\xff][^,;\t\r\n\"]{0,80}")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_WRAPPING = re.compile(rb"(?m)^```\w*(?=\r?$)|\A//[^\r\n]*")  # a code fence, or a comment on the first line
_ESCAPED = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def as_utf8(content: bytes, encoding: str | None, notes: Notes) -> bytes:
    """Return a text file as valid UTF-8 with no byte-order mark."""
    wide = next((name for mark, name in _MARKS if content.startswith(mark)), None) or _unmarked_utf16(content[:2000])
    if encoding or wide:
        content = _recoded(content, _codec(encoding) if encoding else str(wide))
        if not encoding:
            notes.add("encoding_inferred", f"The text was read as {str(wide).upper()}.")
    head = content[:4096]
    if len(_CONTROL.findall(head)) > len(head) // 50 + 1 or head.count(0) > len(head) // 2 or head[:5] == b"%PDF-":
        raise unreadable("The file is not a table. Send CSV, TSV, xlsx, Parquet, JSON or JSON Lines, gzipped or not.")
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # the latter is how DOS ended a file
    if content.startswith((b"```", b"//")):
        content = _WRAPPING.sub(b"", content)
    return content if content.isascii() or _is_utf8(content) else _from_code_page(content, notes)


def _codec(encoding: str) -> str:
    try:
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        name = ""
    if not _ALLOWED.fullmatch(name):
        detail = f"There is no encoding {quoted(encoding)}. Set `encoding` to utf-8, utf-16, cp1252 or the like."
        raise InputError(detail, field="encoding")
    return name


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(content: bytes) -> bool:
    offsets = pa.array([0, len(content)], pa.int64()).buffers()[1]
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(content)]).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _recoded(content: bytes, encoding: str) -> bytes:
    try:
        return content.decode(encoding).encode()
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        detail = f"Line {line} is not valid {encoding}. Set `encoding` to the file's own, or save it as UTF-8."
        raise InputError(detail, code="unreadable_file", field="encoding") from error


def _from_code_page(content: bytes, notes: Notes) -> bytes:
    words: dict[bytes, None] = {}
    for start in range(0, len(content), 1 << 16):
        if len(words) < 300 and not (block := content[start : start + (1 << 16)]).isascii():
            words |= dict.fromkeys(_FOREIGN_WORD.findall(block))
    strays = [word for word in words if not _is_utf8(word)] or [b""]
    foreign = [letter for letter in b" ".join(words).decode("utf-8", "surrogateescape") if not letter.isascii()]
    if 2 * len(strays) <= len(words) or 4 * sum(ord(letter) in _ESCAPED for letter in foreign) < len(foreign):
        example = quoted(strays[0].decode("utf-8", "surrogateescape").translate(_ESCAPED))
        notes.add("encoding_inferred", f"The text is UTF-8 with stray bytes, which were read as cp1252: {example}.")
        return content.decode("utf-8", "surrogateescape").translate(_ESCAPED).encode()
    encoding = _likely_code_page(b"\n".join(words))
    example = quoted(strays[0].decode(encoding, "replace"))
    notes.add("encoding_inferred", f"The text was read as {encoding}. If {example} is misspelt, set `encoding`.")
    return _recoded(content, encoding)


def _likely_code_page(sample: bytes) -> str:
    # In Western text, accents stand among plain letters and no symbol stands within a word.
    western = sample.decode("cp1252", "replace")
    if not re.search(r"[À-ÿ]{3}|[^\0-~]{4}|[a-zA-Z][¡-¬®-³µ-¿ˆ˜][a-zA-Z]|[¡¢¤-¬®-¿][À-ÿ]|\ufffd", western):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is None:
        detail = "The file is not UTF-8, and its code page is ambiguous. Set `encoding`, such as cp1252 or cp932."
        raise InputError(detail, code="ambiguous_file", field="encoding")
    return best.encoding
