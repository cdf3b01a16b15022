"""The one reader of tables."""

import os
import sys
from pathlib import Path
from typing import IO

import pandas as pd

from chibhs.errors import DataError


def read_table(source: str | os.PathLike[str] | IO[bytes] | IO[str]) -> pd.DataFrame:
    """Read a comma-separated file, standard input ("-") or an example ("example:NAME")."""
    if isinstance(source, str) and source.startswith("example:"):
        from chibhs.data.examples import example

        return example(source.removeprefix("example:"))
    if source == "-":
        source = sys.stdin.buffer
    try:
        if isinstance(source, str | os.PathLike):
            with Path(source).open("rb") as stream:
                frame = pd.read_csv(stream, float_precision="round_trip")
        else:
            frame = pd.read_csv(source, float_precision="round_trip")
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {source}: {error}") from error
    frame.attrs["notes"] = []
    return frame
