import json
import math
import os
import stat
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chibhs.atomic import write_atomically
from chibhs.codec import decode, encode
from chibhs.errors import DataError
from chibhs.estimators.result import Estimate, Ordinate
from chibhs.numerics.importance import Diagnostics


@dataclass(frozen=True)
class Sample:
    count: int
    value: float
    pairs: tuple[tuple[str, str], ...] = ()
    flag: bool = False
    inner: "Sample | None" = None


def through_json(record):
    return decode(type(record), json.loads(json.dumps(encode(record), allow_nan=False)))


@pytest.mark.slow
@given(st.integers(), st.floats(allow_nan=False), st.lists(st.tuples(st.text(), st.text())), st.booleans())
def test_a_record_survives_strict_json(count, value, pairs, flag):
    record = Sample(count, value, tuple(pairs), flag, Sample(0, -value))
    assert through_json(record) == record


def test_an_estimate_with_numpy_values_survives():
    ordinate = Ordinate("prior", "nan", np.float64(0.1), draws=np.int64(3))
    check = Estimate(-2.0, 0, "exact")
    estimate = Estimate(-1.5, 0.1, "chib", np.False_, ("x",), (ordinate,), Diagnostics(1, 1.0, 2.0, 0.5), check)
    assert through_json(estimate) == estimate
    assert math.isnan(through_json(Sample(1, math.nan)).value)


def test_only_fields_with_defaults_may_be_absent():
    assert decode(Sample, {"count": 1, "value": 2}) == Sample(1, 2.0)
    with pytest.raises(DataError, match="Sample lacks 'value'"):
        decode(Sample, {"count": 1})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"count": True}, "Sample.count should be a whole number"),
        ({"count": 1.5}, "Sample.count should be a whole number"),
        ({"value": "1"}, "Sample.value should be a number"),
        ({"value": None}, "not null"),
        ({"value": [1]}, "not a list"),
        ({"value": 10**400}, "too large"),
        ({"flag": 1}, "true or false"),
        ({"flog": True}, "unknown field 'flog'"),
        ({"pairs": "ab"}, "should be a list"),
        ({"pairs": [["a"]]}, r"pairs\[0\] should have 2 entries"),
        ({"inner": []}, "Sample.inner should be an object"),
    ],
)
def test_damage_is_named(damage, message):
    with pytest.raises(DataError, match=message):
        decode(Sample, {"count": 1, "value": 2.0} | damage)


def test_endless_nesting_is_refused():
    nested = None
    for _ in range(5000):
        nested = {"count": 1, "value": 1.0, "inner": nested}
    with pytest.raises(DataError, match="nested"):
        decode(Sample, nested)


def test_a_write_has_ordinary_permissions_and_keeps_chosen_ones(tmp_path):
    plain, path = tmp_path / "plain", tmp_path / "out"
    plain.write_text("")
    write_atomically(path, "é\n")
    assert path.read_bytes() == "é\n".encode()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o600)
    write_atomically(path, b"new")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_write_goes_through_a_link(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write_atomically(tmp_path / "link", "text")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "text"


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "out", "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(DataError, match="No space left"):
        write_atomically(tmp_path / "out", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("name", "message"), [("none/out", "no folder"), ("", "directory"), ("a\0", "null")])
def test_a_bad_path_is_named(tmp_path, name, message):
    with pytest.raises(DataError, match=message):
        write_atomically(tmp_path / name, "text")
