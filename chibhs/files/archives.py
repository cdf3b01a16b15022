"""Compressed files and zip archives, unpacked within the limit on size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from typing import Any

from chibhs.errors import DataError, LimitError
from chibhs.files import options
from chibhs.files.options import check_bytes, only_sheet, quoted, refusing_damage

_COMPRESSIONS: list[tuple[bytes, str, Callable[[Any], Any]]] = [
    (rb"\x1f\x8b", "gzip", gzip.open),
    (rb"BZh[1-9](?:1AY&SY|\x17rE8P)", "bzip2", bz2.open),
    (rb"\xfd7zXZ", "xz", lzma.open),
]
_BLOCK = 2**20
_DEFLATE_BEST_RATIO = 1032
_HIDDEN = re.compile(r"(?:^|/)(?:\.|__MACOSX/|~\$|Thumbs\.db$)|/$")
_DOCUMENT = re.compile(
    r"(?i)(?:^|/)(?:read_?me|licen[cs]e)[^/]*$|\.(?:pdf|docx?|rtf|md|html?|png|jpe?g|do|sps|sas|r|py)$"
)


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def decompress(data: bytes) -> bytes:
    """The contents of gzip, bzip2 or xz data; other data as it is."""
    for mark, name, opener in _COMPRESSIONS:
        if re.match(mark, data):
            # gzip's trailer states the size modulo 2**32, which spares unpacking most files that are too large.
            stated = int.from_bytes(data[-4:], "little") if name == "gzip" else 0
            if options.MAX_BYTES < stated <= _DEFLATE_BEST_RATIO * len(data):
                raise LimitError(
                    f"The gzip file states {stated:,} bytes once unpacked; the limit is {options.MAX_BYTES:,}. "
                    "It is too large, or was cut short in copying."
                )
            with refusing_damage(f"{name} file"):
                return _measured(opener(io.BytesIO(data)))
    return data


def _measured(stream: Any) -> bytes:
    """All of a stream. A long one is first measured and not kept, so that refusing it takes little memory."""
    blocks, size = [], 0
    while block := stream.read(_BLOCK):
        check_bytes(size := size + len(block))
        if size <= options.KEPT_UNMEASURED:
            blocks.append(block)
    if size <= options.KEPT_UNMEASURED:
        return b"".join(blocks)
    del blocks
    stream.seek(0)
    return bytes(stream.read(size))


def open_zip(data: bytes) -> zipfile.ZipFile:
    with refusing_damage("workbook or zip archive"):
        return zipfile.ZipFile(io.BytesIO(data))


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    member = archive.getinfo(name)
    if member.flag_bits & 1:
        raise DataError("The zip archive has a password. Unpack it, and name the file inside.")
    check_bytes(member.file_size)
    with refusing_damage("workbook or zip archive"):
        try:
            return _measured(archive.open(member))
        except NotImplementedError:
            raise DataError("The zip archive's compression is unusual. Unpack it, and name the file inside.") from None


def unzip(archive: zipfile.ZipFile, sheet: str | int | None, notes: list[str]) -> tuple[bytes, str | int | None]:
    """The archive's table, and what is left of `sheet`: it chooses among the files if there are several."""
    files = [name for name in archive.namelist() if not _HIDDEN.search(name)]
    tables = [name for name in files if not _DOCUMENT.search(name)] or files
    if not tables:
        raise DataError("The zip archive is empty.")
    if len(tables) > 1 or sheet in tables:
        return read_member(archive, only_sheet(tables, sheet, "files")), None
    if len(files) > 1:
        notes.append(f"Read {quoted(tables[0])}, of the {len(files):,} files in the zip archive.")
    return read_member(archive, tables[0]), sheet
