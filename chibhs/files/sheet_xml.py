"""What calamine does not tell of an .xlsx or .ods file, found in its XML.

calamine gives an empty cell for an error such as #DIV/0! and for a formula that was never calculated, so those are
rewritten as text. It also spreads each sheet over a full rectangle and ends the process if that does not fit in
memory, so the sheets are measured first.
"""

import io
import re
import zipfile
from dataclasses import dataclass, field
from typing import TypeAlias
from xml.etree import ElementTree
from xml.parsers import expat

from chibhs.errors import LimitError
from chibhs.files import options
from chibhs.files.archives import open_zip, read_member
from chibhs.files.options import check_bytes, check_cells, quoted

Span: TypeAlias = tuple[tuple[int, int], tuple[int, int]]  # a first and a last cell, by row and column from 0

_SPARSE_AREA = 10_000_000
_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_ERROR = re.compile(rb'(<(?:\w+:)?c [^>]*?\bt=)"e"')
_NO_RESULT = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>([^<]*)</f>)(?:<v ?/>|<v></v>)?</c>')
_SHARED = re.compile(rb't="s"[^>]*><(?:\w+:)?v>(\d+)')
_ODS_ERROR = re.compile(rb'(?:office:string-value=""\s+)?calcext:value-type="error"')


@dataclass
class SheetFacts:
    """The extent of a sheet's values, with their number and the bytes of those that are stored only once."""

    rows: int = 0
    columns: int = 0
    values: int = 0
    shared_bytes: int = 0
    merged: list[Span] = field(default_factory=list)
    uncalculated: str = ""  # the first such cell

    def check_size(self, title: str) -> None:
        check_bytes(self.shared_bytes)
        if self.rows * self.columns > max(_SPARSE_AREA, 100 * self.values):
            raise LimitError(
                f"Sheet {quoted(title)} has only {self.values:,} values, but they reach row {self.rows:,} and column "
                f"{self.columns:,}. Delete the stray cells far from the table."
            )
        check_cells(self.rows - 1, self.columns)


def inspect_xml(kind: str, data: bytes) -> tuple[bytes, dict[str, SheetFacts]]:
    """The workbook as calamine should see it, and the facts of each sheet by its title."""
    archive = open_zip(data)
    check_bytes(sum(member.file_size for member in archive.infolist()))
    # calamine would unpack a member past its stated size; this stops there, and then fails the checksum.
    parts = {
        name: read_member(archive, name) for name in archive.namelist() if not re.search(r"/media/|^Pictures/", name)
    }
    as_saved = dict(parts)
    facts = _inspect_xlsx(parts) if kind == "xlsx" else _inspect_ods(parts)
    if parts == as_saved:
        return data, facts
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as rewritten:
        for name, part in parts.items():
            rewritten.writestr(name, part)
    return packed.getvalue(), facts


def _inspect_xlsx(parts: dict[str, bytes]) -> dict[str, SheetFacts]:
    by_case = {name.lower().replace("\\", "/"): name for name in parts}
    links = ElementTree.fromstring(parts[by_case["xl/_rels/workbook.xml.rels"]])
    targets = {link.get("Id"): "xl/" + link.get("Target", "").removeprefix("/").removeprefix("xl/") for link in links}
    strings = parts.get(by_case.get("xl/sharedstrings.xml", ""), b"")
    lengths = list(map(len, re.split(rb"<(?:\w+:)?si\b", strings)[1:]))
    facts = {}
    for sheet in ElementTree.fromstring(parts["xl/workbook.xml"]).iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        if (name := by_case.get(targets.get(link, "").lower())) is not None:
            parts[name], facts[sheet.get("name", "")] = _inspect_sheet(parts[name], lengths)
    return facts


def _inspect_sheet(xml: bytes, lengths: list[int]) -> tuple[bytes, SheetFacts]:
    facts, letters = SheetFacts(), set()
    if b't="e"' in xml:
        xml = _ERROR.sub(rb'\1"str"', xml)
    if _NO_RESULT.search(xml) and (first := _UNCALCULATED.search(xml)):
        facts.uncalculated = first[1].decode()
        xml = _UNCALCULATED.sub(rb'<c r="\1" t="str"><v>=\2</v></c>', xml)
    for cell in _FILLED.finditer(xml):
        letters.add(cell[1])
        facts.rows, facts.values = max(facts.rows, int(cell[2])), facts.values + 1
    for letter in max(letters, key=lambda name: (len(name), name), default=b""):
        facts.columns = 26 * facts.columns + letter - ord("A") + 1
    if not letters:  # cells need not state their place
        widths = [len(re.findall(rb"<(?:\w+:)?c\b", row)) for row in re.split(rb"<(?:\w+:)?row\b", xml)[1:]]
        if re.search(rb"<(?:\w+:)?c(?![^>]*\br=)[ >]", xml):
            facts.rows, facts.columns, facts.values = len(widths), max(widths, default=0), sum(widths)
    if facts.values * max(lengths, default=0) > options.MAX_BYTES:
        places = (int(cell[1]) for cell in _SHARED.finditer(xml))
        facts.shared_bytes = sum(lengths[place] for place in places if place < len(lengths))
    return xml, facts


def _inspect_ods(parts: dict[str, bytes]) -> dict[str, SheetFacts]:
    parts["content.xml"] = _ODS_ERROR.sub(b"", parts["content.xml"])
    walk = _OdsWalk()
    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.CharacterDataHandler = walk.start, walk.text
    parser.Parse(parts["content.xml"], True)
    for title, facts in walk.sheets.items():  # calamine loads them all at once
        facts.check_size(title)
    check_cells(sum(facts.rows * facts.columns for facts in walk.sheets.values()) - 1, 1)
    return walk.sheets


class _OdsWalk:
    """Follows the rows and cells of content.xml, each of which may stand for any number of copies."""

    def __init__(self) -> None:
        self.sheets: dict[str, SheetFacts] = {}
        self.facts = SheetFacts()
        self.row = self.height = self.column = self.copies = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        def count(what: str) -> int:
            return int(attributes.get(f"table:number-{what}", 1))

        if tag == "table:table":
            self.facts = self.sheets[attributes.get("table:name", "")] = SheetFacts()
            self.row = self.height = 0
        elif tag == "table:table-row":
            self.row, self.height, self.column = self.row + self.height, count("rows-repeated"), 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            last = (self.row + count("rows-spanned") - 1, self.column + count("columns-spanned") - 1)
            if last != (self.row, self.column):
                self.facts.merged.append(((self.row, self.column), last))
            self.column += count("columns-repeated")
            self.copies = self.height * count("columns-repeated")
            if "office:value-type" in attributes:
                self.facts.rows, self.facts.columns = self.row + self.height, max(self.facts.columns, self.column)
                self.facts.values += self.copies
                self.text(attributes.get("office:string-value", ""))
        elif tag == "text:s":  # so many spaces
            self.facts.shared_bytes += self.copies * int(attributes.get("text:c", 1))

    def text(self, text: str) -> None:
        self.facts.shared_bytes += self.copies * len(text.strip())
