import io

import pandas as pd
import pytest

from chibhs import errors, read_table

CLEAN = pd.DataFrame(
    {
        "age": [59, 48, 72, 24],
        "income": [12500.5, 980.25, 1250000.0, -0.75],
        "city": ["Zürich", "São Paulo", "Zürich", "New York"],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")


def read(contents, **options):
    return read_table(io.BytesIO(contents.encode() if isinstance(contents, str) else contents), **options)


def column(cells, **options):
    """Read `cells` as column x of a comma-separated file."""
    return read("i,x\n" + "".join(f'{i},"{cell}"\n' for i, cell in enumerate(cells)), **options)


def notes(frame):
    return "\n".join(frame.attrs["notes"])


def assert_same(frame, expected=CLEAN):
    pd.testing.assert_frame_equal(frame, expected, check_exact=True)


def refused(match):
    return pytest.raises(errors.DataError, match=match)
