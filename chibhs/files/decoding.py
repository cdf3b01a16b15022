"""Text in any common encoding to UTF-8."""

import codecs
import re
import unicodedata
from collections.abc import Collection

from chibhs.errors import DataError
from chibhs.files.notes import screen_only
from chibhs.files.options import option, quoted

_SAMPLE = 2**18
_MARKS = [  # UTF-32's little-endian mark starts with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_MIXED = "UTF-8 mixed with Windows-1252"
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp874", "mac_roman"]
_CODE_PAGES += ["cp932", "cp949", "gb18030", "big5"]
# Those that a short file is most often in when it is guessed wrongly; and all that a typed name is tried in.
_RIVALS = ["cp1252", "cp1250", "cp1251", "gbk", "big5", "cp932", "cp949"]
_TRIED = [
    *dict.fromkeys([*_RIVALS, *_CODE_PAGES]),
    "cp1257",
    "cp1258",
    "iso8859-2",
    "koi8-r",
    "cp866",
    "cp850",
    "euc-jp",
]
# "surrogateescape" turns each byte that is not UTF-8 into one of these.
_STRAY = re.compile("[\udc80-\udcff]")
_STRAY_TO_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> tuple[bytes, str | None]:
    """UTF-8 without a byte-order mark, and the code page if one had to be guessed, which is also noted."""
    guess = None
    encoding = encoding or _wide_encoding(data)
    if encoding:
        data = _decode(data, encoding).encode()
    _refuse_binary(data)
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            text, guess = _decode_code_page(data, error.start, notes)
            data = text.encode()
    # Old DOS programs end a file with Ctrl-Z.
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a"), guess


def encoding_advice(name: str, columns: Collection[str], guess: str) -> str:
    """What to say of a typed name that is no column of a file whose encoding was guessed. Empty if that is not why."""
    if name.isascii():
        return ""
    fitting = []
    for encoding in _TRIED:
        try:
            garbled = _decode_as_guessed(unicodedata.normalize("NFC", name).encode(encoding), guess)
        except (UnicodeError, DataError):
            continue
        if unicodedata.normalize("NFC", " ".join(garbled.split())) in {" ".join(known.split()) for known in columns}:
            fitting.append(encoding)
    guessed = f"The file's encoding was guessed to be {guess}"
    if fitting:
        others = f", or else {' or '.join(fitting[1:3])}" if len(fitting) > 1 else ""
        return f"{guessed}, which garbles that name. Give {option('encoding', fitting[0])}{others}."
    likely = [encoding for encoding in _RIVALS if name.encode(encoding, "ignore").decode(encoding) == name]
    examples = " or ".join(encoding for encoding in likely or _RIVALS[:4] if encoding != guess)
    return f"{guessed}. If that garbled the name, give the encoding (--encoding), such as {examples or 'cp1250'}."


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
        raise DataError("The file is not text, nor in any format that can be read. Export the table as CSV.")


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


def _decode_code_page(data: bytes, first_stray: int, notes: list[str]) -> tuple[str, str]:
    before = data[:first_stray].decode()
    line = _line_after(before)
    sample = data[max(0, first_stray - _SAMPLE) : first_stray + _SAMPLE]
    escaped = sample.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(escaped))
    runs = [run for run in re.findall(r"[^\x00-\x7f]+", escaped) if _STRAY.search(run)]
    # Western text has accents here and there; other scripts come as whole words of high bytes.
    western = sum(len(run) for run in runs if len(run) <= 3) >= 0.8 * sum(map(len, runs))
    if western and not re.search("[\udc81\udc8d\udc8f\udc90\udc9d]", escaped):
        is_mixed = 10 * len(re.findall("[^\x00-\x7f\udc80-\udcff]", escaped)) >= strays
        guess = _MIXED if is_mixed else "Windows-1252"
    else:
        guess = _guess_encoding(sample, line)
    text = _decode_as_guessed(data, guess)
    start = max(before.rfind("\n") + 1, before.rfind("\r") + 1, len(before) - 20)
    excerpt = re.split("[\r\n]", text[start : start + 50])[0]
    reading = screen_only(f", so line {line} has {quoted(excerpt)}", f", because of line {line}")
    rivals = screen_only(_rival_readings(data, first_stray, excerpt))
    notes.append(
        f"The file is not UTF-8 and was read as {guess}{reading}. "
        f"If that is wrong, give the encoding (--encoding){rivals}."
    )
    return text, guess


def _decode_as_guessed(data: bytes, guess: str) -> str:
    if guess == _MIXED:
        return data.decode("utf-8", "surrogateescape").translate(_STRAY_TO_WESTERN)
    return _decode(data, guess)


def _rival_readings(data: bytes, first_stray: int, excerpt: str) -> str:
    """The first word that is not ASCII, in the other encodings that make letters of it."""
    before = re.split(rb"[^A-Za-z\x80-\xff]", data[max(0, first_stray - 40) : first_stray])[-1]
    word = before + re.split(rb"[\x00-\x3f]", data[first_stray : first_stray + 40])[0]
    readings: dict[str, str] = {}
    for encoding in _RIVALS:
        reading = word.decode(encoding, "replace")
        if all(character.isalpha() or character.isascii() for character in reading) and reading[:20] not in excerpt:
            readings.setdefault(reading, encoding)
    shown = ", ".join(f"{encoding} gives {quoted(reading)}" for reading, encoding in list(readings.items())[:4])
    return f": {shown}" if shown else ""


def _guess_encoding(sample: bytes, line: int) -> str:
    from charset_normalizer import from_bytes

    lines = b"\n".join(part for part in sample.splitlines()[:5000] if not part.isascii())
    best = from_bytes(lines, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise DataError(
            f"Line {line} is not UTF-8, and its encoding cannot be told. "
            f"Give it, such as {option('encoding', 'cp1251')}, cp1250, gbk or big5; or save the file as UTF-8."
        )
    return best.encoding
