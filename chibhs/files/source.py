"""From a path or a stream to unpacked bytes, and what format they are in."""

import gzip
import io
import os
import re
import sys
import zlib
from pathlib import Path
from typing import IO, Literal, TypeAlias

from chibhs.errors import DataError, LimitError, nearest_hint
from chibhs.files import options

Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str]

_BLOCK = 2**24
_DEFLATE_BEST_RATIO = 1032
_UNPACK = "Unpack it first; only gzip is unpacked here."
_FROM_R = "Export it from R with write.csv()."
_EXPORT = "Export the table as CSV."
_UNREADABLE = [
    (
        rb"\xd0\xcf\x11\xe0",
        "an old (.xls) or password-protected workbook",
        "Save it as .xlsx, with no password, or as CSV.",
    ),
    (rb"\$FL[23]@", "an SPSS file (.sav)", "Export it as CSV or Stata."),
    (
        rb"[XB]\n\x00\x00\x00|B\n[\x02\x03]\x00|RD[XAB][23]\n|A\n[23]\n\d{6}\n",
        "R data (.rds, .RData)",
        _FROM_R,
    ),
    (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _EXPORT),
    (rb"BZh[1-9]1AY&SY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a", "a compressed archive", _UNPACK),
    (rb"(?s:.{257})ustar[\x00 ][0 ]", "a tar archive", _UNPACK),
    (rb"\x1f\x8b", "compressed twice", _UNPACK),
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
        options.check_bytes(path.stat().st_size)
        with path.open("rb") as stream:
            return _drain(stream)[0]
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


def _drain(stream: IO[bytes] | IO[str] | gzip.GzipFile) -> tuple[bytes, bool]:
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


def unpack(data: bytes) -> bytes:
    """The contents of gzip data; other data as it is."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    # The trailer states the size modulo 2**32, which spares unpacking most files that are too large.
    stated = int.from_bytes(data[-4:], "little")
    if options.MAX_BYTES < stated <= _DEFLATE_BEST_RATIO * len(data):
        raise LimitError(
            f"The gzip file states {stated:,} bytes once unpacked; the limit is {options.MAX_BYTES:,}. "
            "It is too large, or was cut short in copying."
        )
    try:
        stream = gzip.GzipFile(fileobj=io.BytesIO(data))
        if _DEFLATE_BEST_RATIO * len(data) > options.MAX_BYTES:  # measure first, and keep nothing
            size = 0
            while block := stream.read(2**18):
                size += len(block)
                options.check_bytes(size)
            stream.rewind()
        return _drain(stream)[0]
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"The gzip file is damaged or cut short ({error}). Copy it again.") from error


def detect_format(data: bytes) -> Literal["text", "workbook", "parquet", "stata"]:
    """The format that the first bytes mark. Formats that are known but not read are refused by name."""
    head = data[:512]
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "workbook"
    if head.startswith(b"PAR1") and (head[4:5] < b"\t" or head[4:5] == b"\x15" or data.endswith(b"\0PAR1")):
        return "parquet"
    if re.match(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01", head):
        return "stata"
    for mark, what, remedy in _UNREADABLE:
        if re.match(mark, head):
            raise DataError(f"The file is {what}, and cannot be read. {remedy}")
    return "text"
