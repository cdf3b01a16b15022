"""Write a file whole or not at all."""

import os
import secrets
import stat
from contextlib import suppress
from pathlib import Path

from chibhs.errors import DataError


def write_atomically(path: str | os.PathLike[str], data: str | bytes, *, sync: bool = True) -> None:
    """Replace the file in one step, so that a failure leaves what was there. Text is written as UTF-8.

    Without `sync` the write outlasts a killed process, but may not outlast a power cut.
    """
    content = data.encode("utf-8", "backslashreplace") if isinstance(data, str) else data
    name = os.fspath(path)
    target = Path(os.path.expanduser(name))
    try:
        if target.exists() and not target.is_file():
            # A pipe or device cannot be replaced, and a folder gives the right error this way.
            target.write_bytes(content)
        else:
            _replace(Path(os.path.realpath(target)), content, sync)
    except FileNotFoundError:
        raise DataError(f"Cannot write {name!r}: there is no folder {str(target.parent)!r}.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot write {name!r}: {getattr(error, 'strerror', None) or error}.") from None


def _replace(target: Path, content: bytes, sync: bool) -> None:
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            with suppress(OSError):
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            file.write(content)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()
