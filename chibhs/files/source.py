"""From a path or a stream to bytes, and what format they are in."""

import io
import os
import re
import stat
import sys
import zipfile
from pathlib import Path
from typing import IO, Literal, TypeAlias

from chibhs.errors import DataError, nearest_hint
from chibhs.files import options
from chibhs.files.archives import is_zip, open_zip

Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str]
Format: TypeAlias = Literal["text", "xlsx", "xls", "ods", "parquet", "dta", "sav", "por", "sas7bdat", "xpt", "r"]

_BLOCK = 2**24
_UNPACK = "Unpack it first; only gzip, bzip2, xz and zip are unpacked here."
_EXPORT = "Export the table as CSV."
_SAS = rb"\x00{12}\xc2\xea\x81"
# A .jasp or .omv file is a zip archive with one of each of these.
_OF_STUDIES = {"data.bin", "xdata.json", "analyses.json", "internal.sqlite"}
_MANIFESTS = {"META-INF/MANIFEST.MF", "manifest.json", "metadata.json", "meta"}
_MARKS: list[tuple[bytes, Format]] = [
    (rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01", "dta"),
    (rb"\$FL[23]@", "sav"),
    (rb"(?s:.{40})ASCII SPSS PORT FILE|(?s:.{456,480})SPSSPORT", "por"),
    (_SAS + rb"\x60", "sas7bdat"),
    (rb"HEADER RECORD\*{7}", "xpt"),
    (rb"[XB]\n\x00\x00\x00|B\n[\x02\x03]\x00|RD[XAB][23]\n|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n", "r"),
    (rb"\xd0\xcf\x11\xe0", "xls"),
]
_UNREADABLE = [
    (_SAS + rb"\x63", "a SAS catalogue, which holds only value labels", "Name the .sas7bdat file beside it."),
    (rb"\*\*COMPRESSED\*\*", "from SAS's PROC CPORT", "Export it with the XPORT engine, or as CSV."),
    (rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a", "a compressed archive", _UNPACK),
    (rb"(?s:.{257})ustar[\x00 ][0 ]", "a tar archive", _UNPACK),
    (rb"\x1f\x8b|BZh[1-9]1AY&SY|\xfd7zXZ|PK\x03\x04", "compressed twice", "Unpack it first."),
    (rb"%PDF-", "a PDF document", _EXPORT),
    (rb"SQLite format 3\x00", "an SQLite database", _EXPORT),
    (rb"ARROW1\x00", "a Feather file", "Save it as Parquet or CSV."),
    (rb"\x89HDF|MATLAB \d\.\d MAT|\x93NUMPY", "an HDF5, MATLAB or NumPy file", _EXPORT),
    (rb"\x80[\x02-\x05]", "a Python pickle, which could run code", "Save it as Parquet or CSV."),
    (rb"(?i:(?:\xef\xbb\xbf)?\s*<(?:!doctype|html|\?xml|table[\s>]))", "a web page or XML", _EXPORT),
    (rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*\[', "JSON", _EXPORT),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the data with `git lfs pull`."),
]


def load(source: Source) -> tuple[bytes, bool]:
    """The contents, and whether they came as text, in which case they are UTF-8."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("'-' reads standard input, but nothing is piped in.")
        return _drain(getattr(sys.stdin, "buffer", sys.stdin))
    if isinstance(source, str | os.PathLike):
        return _load_path(os.fspath(source)), False
    if not hasattr(source, "read"):
        raise DataError(f"Expected a path or an open file, not {type(source).__name__}.")
    if getattr(source, "closed", False):
        raise DataError("The file object is closed. Pass an open one, or the file's path.")
    return _drain(source)


def _load_path(name: str) -> bytes:
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", name):
        raise DataError(f"{name!r} is a URL, and only local files are read. Download it first.")
    path = Path(os.path.expanduser(name))
    try:
        if path.is_dir():
            raise DataError(f"{name!r} is a directory. Name a file inside it.")
        status = path.stat()
        options.check_bytes(status.st_size)
        with path.open("rb") as stream:
            return stream.read() if stat.S_ISREG(status.st_mode) else _drain(stream)[0]
    except FileNotFoundError:
        raise DataError(f"No such file: {name!r}.{_similar_file(path)}") from None
    except OSError as error:
        raise DataError(f"Cannot read {name!r}: {error.strerror or error}.") from error


def _similar_file(path: Path) -> str:
    try:
        hint = nearest_hint(path.name, os.listdir(path.parent))
    except OSError:
        return ""
    return f" {hint}" if hint.startswith("Did you mean") else ""


def _drain(stream: IO[bytes] | IO[str]) -> tuple[bytes, bool]:
    contents = io.BytesIO()
    is_text = False
    try:
        while block := stream.read(_BLOCK):
            is_text = isinstance(block, str)
            contents.write(block.encode() if isinstance(block, str) else block)
            options.check_bytes(contents.tell())
    except UnicodeError as error:
        raise DataError(f"The text stream cannot be decoded ({error}). Open the file as binary.") from error
    return contents.getvalue(), is_text


def path_of(source: Source) -> Path | None:
    return Path(os.path.expanduser(source)) if isinstance(source, str | os.PathLike) and source != "-" else None


def zip_format(archive: zipfile.ZipFile) -> Format | None:
    """The kind of workbook that a zip archive is, if it is one."""
    names = archive.namelist()
    if "xl/workbook.bin" in names:
        raise DataError("The file is an .xlsb workbook, and cannot be read. Save it as .xlsx or CSV.")
    if "xl/workbook.xml" in names:
        return "xlsx"
    if "[Content_Types].xml" in names or "Index/Document.iwa" in names:
        raise DataError(f"The file is a document of Word, PowerPoint or Numbers, and cannot be read. {_EXPORT}")
    if _OF_STUDIES & {*names} and _MANIFESTS & {*names}:
        raise DataError(
            "The file is a project of JASP or jamovi, and cannot be read. Open it there, and export it as CSV."
        )
    return "ods" if "content.xml" in names else None


def detect_format(data: bytes) -> Format:
    """The format that the first bytes mark. Formats that are known but not read are refused by name."""
    head = data[:512]
    if is_zip(data) and (workbook := zip_format(open_zip(data))):
        return workbook
    if head.startswith(b"PAR1") and (head[4:5] < b"\t" or head[4:5] == b"\x15" or data.endswith(b"\0PAR1")):
        return "parquet"
    for mark, kind in _MARKS:
        if re.match(mark, head):
            return kind
    for mark, what, remedy in _UNREADABLE:
        if re.match(mark, head):
            raise DataError(f"The file is {what}, and cannot be read. {remedy}")
    return "text"
