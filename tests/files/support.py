import io
import tempfile
from pathlib import Path

import pandas as pd
import pytest

from chibhs import errors, read_table
from chibhs.data.dataset import Dataset

CLEAN = pd.DataFrame(
    {
        "age": [59, 48, 72, 24],
        "income": [12500.5, 980.25, 1250000.0, -0.75],
        "city": ["Zürich", "São Paulo", "Zürich", "New York"],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")


def table_of(contents, **options):
    return read_table(io.BytesIO(contents.encode() if isinstance(contents, str) else contents), **options)


def read(contents, **options):
    """The table, unless a model that uses every column would refuse one."""
    frame = table_of(contents, **options)
    table = Dataset(frame)
    for name in table.names:
        if fault := table[name].fault:
            raise errors.DataError(fault)
    return frame


def saved(write, **keywords):
    buffer = io.BytesIO()
    write(buffer, **keywords)
    return buffer.getvalue()


def written(write, *arguments, **keywords):
    """The bytes from a writer that takes a path after its other arguments."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        write(*arguments, str(path), **keywords)
        return path.read_bytes()


def column(cells, **options):
    """Read `cells` as column x of a comma-separated file."""
    return read("i,x\n" + "".join(f'{i},"{cell}"\n' for i, cell in enumerate(cells)), **options)


def notes(frame):
    return "\n".join(frame.attrs["notes"])


def assert_same(frame, expected=CLEAN):
    pd.testing.assert_frame_equal(frame, expected, check_exact=True)


def refused(match):
    return pytest.raises(errors.DataError, match=match)
