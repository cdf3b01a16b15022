"""Text in any common encoding to UTF-8."""

import codecs
import re

from chibhs.errors import DataError
from chibhs.files.options import option, quoted

_SAMPLE = 2**18
_MARKS = [  # UTF-32's little-endian mark starts with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# "surrogateescape" turns each byte that is not UTF-8 into one of these.
_STRAY = re.compile("[\udc80-\udcff]")
_STRAY_TO_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """UTF-8 without a byte-order mark. A guessed code page is noted."""
    encoding = encoding or _wide_encoding(data)
    if encoding:
        data = _decode(data, encoding).encode()
    _refuse_binary(data)
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            data = _decode_code_page(data, error.start, notes).encode()
    # Old DOS programs end a file with Ctrl-Z.
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in [(odd, even, "utf-16-le"), (even, odd, "utf-16-be")]:
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _refuse_binary(data: bytes) -> None:
    head = data[:4096]
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", head))
    if controls > max(2, len(head) / 100) or (head and not head.strip(b"\0")):
        raise DataError("The file is not text, .xlsx, Parquet or Stata. Export the table as CSV.")


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _line_after(data[: error.start].decode(encoding, "replace"))
        raise DataError(
            f"The file is not valid {encoding}: line {line} has the bytes {data[error.start : error.end]!r}. "
            f"Give its real encoding, such as {option('encoding', 'cp1252')}, or save it as UTF-8."
        ) from None


def _line_after(text: str) -> int:
    return 1 + text.count("\n") + text.count("\r") - text.count("\r\n")


def _decode_code_page(data: bytes, first_stray: int, notes: list[str]) -> str:
    before = data[:first_stray].decode()
    line = _line_after(before)
    sample = data[max(0, first_stray - _SAMPLE) : first_stray + _SAMPLE]
    escaped = sample.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(escaped))
    runs = [run for run in re.findall(r"[^\x00-\x7f]+", escaped) if _STRAY.search(run)]
    # Western text has accents here and there; other scripts come as whole words of high bytes.
    western = sum(len(run) for run in runs if len(run) <= 3) >= 0.8 * sum(map(len, runs))
    if western and not re.search("[\udc81\udc8d\udc8f\udc90\udc9d]", escaped):
        if 10 * len(re.findall("[^\x00-\x7f\udc80-\udcff]", escaped)) >= strays:
            name = "UTF-8 mixed with Windows-1252"
            text = data.decode("utf-8", "surrogateescape").translate(_STRAY_TO_WESTERN)
        else:
            name, text = "Windows-1252", _decode(data, "cp1252")
    else:
        name = _guess_encoding(sample, line)
        text = _decode(data, name)
    start = max(before.rfind("\n") + 1, before.rfind("\r") + 1, len(before) - 20)
    excerpt = re.split("[\r\n]", text[start : start + 50])[0]
    notes.append(
        f"The file is not UTF-8 and was read as {name}, so line {line} has {quoted(excerpt)}. "
        "If that is wrong, give the encoding (--encoding)."
    )
    return text


def _guess_encoding(sample: bytes, line: int) -> str:
    from charset_normalizer import from_bytes

    lines = b"\n".join(part for part in sample.splitlines()[:5000] if not part.isascii())
    usual = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp874", "mac_roman"]
    best = from_bytes(lines, cp_isolation=[*usual, "cp932", "cp949", "gb18030", "big5"]).best()
    if best is None:
        raise DataError(
            f"Line {line} is not UTF-8, and its encoding cannot be told. "
            f"Give it, such as {option('encoding', 'cp1251')}, or save the file as UTF-8."
        )
    return best.encoding
