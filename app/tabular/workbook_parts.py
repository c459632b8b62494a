"""A look at an xlsx file's XML, for what the parser does not bound or does not tell."""

import html
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field

from app.limits import MIB, Limits
from app.problems import InputError
from app.tabular.cells import check_size, check_unpacked
from app.tabular.layout import column_number
from app.tabular.unpacking import open_member, unreadable

_PREFIX = rb"<(?:\w+:)?"
_FILLED_CELL = re.compile(_PREFIX + rb"""c\s[^<>]*?\br=["']([A-Za-z]+)(\d+)[^<>]*(?<!/)>""")
_UNPLACED_CELL = re.compile(_PREFIX + rb"c(?:>|/>|\s(?![^<>]*\br=))")
_ROW = re.compile(_PREFIX + rb"""row\b(?:[^<>]*?\br=["'](\d+))?""")
_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"([^<>]*)(?<!/)>(<f[^<>]*(?:/>|>[^<]*</f>))?(?:<v>([^<]*)</v>)?')
_SHARED = re.compile(rb"""t=["']s["'][^<>]*>\s*""" + _PREFIX + rb"v>(\d{1,9})<")
_UNUSUAL = re.compile(rb't="e"|</f>(?:<v ?/>|<v></v>|</c>)')
_BYTES_OF_A_CELL = 32  # the parser holds the whole rectangle that a sheet's cells span


@dataclass
class SheetFacts:
    rows: int = 0
    columns: int = 0
    # What a cell shows where the parser gives less: an error value, a formula never calculated, or 007 for 7.
    shown: dict[tuple[int, int], str] = field(default_factory=dict)


class WorkbookParts:
    def __init__(self, content: bytes, limits: Limits) -> None:
        self.archive, self.limits = zipfile.ZipFile(io.BytesIO(content)), limits
        self.members = {member.filename.lower().replace("\\", "/"): member for member in self.archive.infolist()}
        if "xl/workbook.xml" not in self.members:
            raise unreadable("The file is not an xlsx workbook. Save it as xlsx or CSV.")
        # Reading stops at a member's declared size, where a false one fails its checksum.
        check_unpacked(sum(member.file_size for member in self.archive.infolist()), limits)
        for member in self.archive.infolist():
            with open_member(self.archive, member) as stream:
                while "/worksheets/" not in member.filename and stream.read(MIB):
                    pass
        strings = self._pieces("xl/sharedstrings.xml", b"si>")
        self.string_sizes = [len(item) for piece in strings for item in re.split(rb"</(?:\w+:)?si>", piece)[:-1]]

    def sheet_facts(self, name: str) -> SheetFacts:
        """Refuse a sheet that is too large, before it is parsed."""
        facts, text_size, row_number = SheetFacts(), 0, 0
        padded, longest = self._padded_styles(), max(self.string_sizes, default=0)
        for piece in self._pieces(self._sheet_path(name), b"row>"):
            if cells := _FILLED_CELL.findall(piece):
                letters, numbers = map(set, zip(*cells, strict=True))
                facts.columns = max(facts.columns, *map(_column_number, letters))
                facts.rows = max(facts.rows, *(int(number[:12]) for number in numbers))
            if _UNPLACED_CELL.search(piece):
                for number in _ROW.findall(piece):
                    row_number = int(number[:12]) if number else row_number + 1
                    facts.rows = max(facts.rows, row_number)
                widest = max(len(_UNPLACED_CELL.findall(row)) for row in piece.split(b"row>"))
                facts.columns = max(facts.columns, widest)
            if longest > 200:
                indices = (int(index) for index in _SHARED.findall(piece))
                text_size += sum(self.string_sizes[index] for index in indices if index < len(self.string_sizes))
            check_size(max(facts.rows - 1000, 0), facts.columns, self.limits)
            check_unpacked(facts.rows * facts.columns * _BYTES_OF_A_CELL + text_size, self.limits)
            if padded or _UNUSUAL.search(piece):
                facts.shown.update(_shown_cells(piece, padded))
        return facts

    def _pieces(self, path: str, boundary: bytes) -> Iterator[bytes]:
        """Yield a member in pieces that end with a closing tag."""
        if path not in self.members:
            return
        rest, closing = b"", re.compile(rb"(?s).*</(?:\w+:)?" + boundary)
        with open_member(self.archive, self.members[path]) as stream:
            while block := stream.read(4 * MIB):
                rest += block
                if whole := closing.match(rest):
                    yield rest[: whole.end()]
                    rest = rest[whole.end() :]
                elif len(rest) > 32 * MIB:
                    raise unreadable("A row of the workbook is too long to be part of a table.")
        yield rest

    def _elements(self, path: str, tag: str, within: str | None = None) -> list[dict[str, str]]:
        """Return the attributes of each element with this tag in a small member."""
        if path not in self.members or self.members[path].file_size > 64 * MIB:
            return []
        text = self.archive.read(self.members[path]).decode(errors="replace")
        if within:
            text = text.partition(f"<{within}")[2].partition(f"</{within}")[0]
        elements = re.findall(rf"""<(?:\w+:)?{tag}\s((?:[^<>"']|"[^"<]*"|'[^'<]*')*)>""", text)
        pairs = (re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", element) for element in elements)
        return [{key: html.unescape(value) for key, _, value in found} for found in pairs]

    def _sheet_path(self, name: str) -> str:
        links = {item.get("id") for item in self._elements("xl/workbook.xml", "sheet") if item.get("name") == name}
        for link in self._elements("xl/_rels/workbook.xml.rels", "Relationship"):
            if link.get("Id") in links:
                path = "xl/" + link.get("Target", "").lower().removeprefix("/").removeprefix("xl/")
                if path in self.members:
                    return path
        raise InputError("The workbook lacks one of its sheets. Save it again.", code="unreadable_file", field="sheet")

    def _padded_styles(self) -> dict[bytes, int]:
        """Return the styles that show a number with leading zeros, and their widths."""
        codes = {item.get("numFmtId"): item.get("formatCode", "") for item in self._elements("xl/styles.xml", "numFmt")}
        styles = (codes.get(item.get("numFmtId"), "") for item in self._elements("xl/styles.xml", "xf", "cellXfs"))
        return {str(at).encode(): len(code) for at, code in enumerate(styles) if re.fullmatch("0{2,30}", code)}


def _column_number(letters: bytes) -> int:
    return column_number(letters[:8].decode())


def _shown_cells(piece: bytes, padded: dict[bytes, int]) -> Iterator[tuple[tuple[int, int], str]]:
    for letters, row, attributes, formula, value in _CELL.findall(piece):
        shown = None
        if b't="e"' in attributes:
            shown = value.decode(errors="replace") or "#VALUE!"
        elif formula and not value and b't="str"' not in attributes:
            shown = "a formula that was never calculated"
        elif padded and value.isdigit() and (b't="' not in attributes or b't="n"' in attributes):
            style = re.search(rb'\bs="(\d+)"', attributes)
            shown = value.decode().zfill(padded[style[1]]) if style and style[1] in padded else None
        if shown:
            yield (int(row) - 1, _column_number(letters) - 1), shown
