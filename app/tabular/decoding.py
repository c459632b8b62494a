"""Text in any usual encoding into UTF-8."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from typing import IO

import pyarrow as pa

from app.limits import MIB
from app.problems import InputError, quoted
from app.tabular.notes import Notes
from app.tabular.unpacking import peek, temporary_file, unreadable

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
_CONTINUATIONS = bytes(range(0x80, 0xC0))
# Both the common Chinese characters and the Korean syllables are pairs of bytes from these ranges.
_CHINESE_OR_KOREAN = re.compile(rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]")
_COMMON_SYLLABLES = frozenset(
    "가간감강개객거건경계고공과관광교구국군권귀규그금기길김나남내년노는다단담당대도동드등라락래량력령로료루류를리림마매면명모목무문물미민"
    "박반발방배번법별병보복본부북분비사산삼상생서석선설성세소속손수순술스승시식신실심아안액약양어업에여역연영예오요용우운울원월위유율"
    "은을음의이익인일임입자작장재적전점정제조종주준중지직진차창책천철청체초총최추축출충치코타태택터토통트특파판평포표품프피하학한합"
    "항해행험현형호홍화확환황회효"
)
_ESCAPED = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def as_utf8(file: IO[bytes], encoding: str | None, notes: Notes, files: ExitStack) -> IO[bytes]:
    """Return a text file as valid UTF-8, positioned after any byte-order mark."""
    head = peek(file, 2000)
    wide = next((name for mark, name in _MARKS if head.startswith(mark)), None) or _unmarked_utf16(head)
    if encoding or wide:
        file = _recoded(file, _codec(encoding) if encoding else str(wide), files)
        if not encoding:
            notes.add("encoding_inferred", f"The text was read as {str(wide).upper()}.")
    head = peek(file, 4096)
    if len(_CONTROL.findall(head)) > len(head) // 50 + 1 or head.count(0) > len(head) // 2 or head[:5] == b"%PDF-":
        raise unreadable("The file is not a table. Send CSV, TSV, xlsx, Parquet, JSON or JSON Lines, gzipped or not.")
    file.seek(len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0)
    if peek(file, 3).startswith((b"```", b"//")):
        file = io.BytesIO(_WRAPPING.sub(b"", file.read()))
    start = file.tell()
    is_utf8 = all(block.isascii() or _is_utf8(block) for block in _blocks(file))
    file.seek(start)
    return file if is_utf8 else _from_code_page(file, notes, files)


def _blocks(file: IO[bytes], size: int = MIB) -> Iterator[bytes]:
    """Yield blocks that do not end within a character of UTF-8."""
    while block := file.read(size):
        following = peek(file, 3)
        yield block + file.read(len(following) - len(following.lstrip(_CONTINUATIONS)))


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


def _recoded(file: IO[bytes], encoding: str, files: ExitStack, errors: str = "strict") -> IO[bytes]:
    decoder, recoded, lines = codecs.getincrementaldecoder(encoding)(errors), temporary_file(files), 0
    for block in chain(_blocks(file), [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeError as error:
            line = lines + block.count(b"\n", 0, getattr(error, "start", 0)) + 1
            detail = f"Line {line} is not valid {encoding}. Set `encoding` to the file's own, or save it as UTF-8."
            raise InputError(detail, code="unreadable_file", field="encoding") from error
        recoded.write((text if errors == "strict" else text.translate(_ESCAPED)).encode())
        lines += text.count("\n")
    recoded.seek(0)
    return recoded


def _from_code_page(file: IO[bytes], notes: Notes, files: ExitStack) -> IO[bytes]:
    words: dict[bytes, None] = {}
    start = file.tell()
    for block in _blocks(file, 1 << 16):
        if len(words) < 300 and not block.isascii():
            words |= dict.fromkeys(_FOREIGN_WORD.findall(block))
    file.seek(start)
    strays = [word for word in words if not _is_utf8(word)] or [b""]
    foreign = [letter for letter in b" ".join(words).decode("utf-8", "surrogateescape") if not letter.isascii()]
    if 2 * len(strays) <= len(words) or 4 * sum(ord(letter) in _ESCAPED for letter in foreign) < len(foreign):
        example = quoted(strays[0].decode("utf-8", "surrogateescape").translate(_ESCAPED))
        notes.add("encoding_inferred", f"The text is UTF-8 with stray bytes, which were read as cp1252: {example}.")
        return _recoded(file, "utf-8", files, "surrogateescape")
    encoding = _likely_code_page(b"\n".join(words))
    example = quoted(strays[0].decode(encoding, "replace"))
    notes.add("encoding_inferred", f"The text was read as {encoding}. If {example} is misspelt, set `encoding`.")
    return _recoded(file, encoding, files)


def _likely_code_page(sample: bytes) -> str:
    # In Western text, accents stand among plain letters and no symbol stands within a word.
    western = sample.decode("cp1252", "replace")
    if not re.search(r"[À-ÿ]{3}|[^\0-~]{4}|[a-zA-Z][¡-¬®-³µ-¿ˆ˜][a-zA-Z]|[¡¢¤-¬®-¿][À-ÿ]|\ufffd", western):
        return "cp1252"
    if encoding := _chinese_or_korean(sample):
        return encoding
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is None:
        detail = "The file is not UTF-8, and its code page is ambiguous. Set `encoding`, such as cp1252 or cp932."
        raise InputError(detail, code="ambiguous_file", field="encoding")
    return best.encoding


def _chinese_or_korean(sample: bytes) -> str | None:
    """A few words are too short for statistics, but Chinese read as Korean gives syllables that nobody uses."""
    if 20 * sum(byte > 127 for byte in _CHINESE_OR_KOREAN.sub(b"", sample)) > 3 * sum(byte > 127 for byte in sample):
        return None
    try:
        sample.decode("gb2312")
    except UnicodeError:
        return None
    letters = [letter for letter in sample.decode("cp949", "replace") if letter.isalpha() and not letter.isascii()]
    return "cp949" if 2 * sum(letter in _COMMON_SYLLABLES for letter in letters) > len(letters) else "gbk"
