import json
import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import chibhs
from chibhs.codec import decode_array
from chibhs.reporting import keeping, saved

FIXTURES = Path(__file__).parents[1] / "fixtures" / "saved"
KINDS = ("evidence", "compare", "search", "fit", "sensitivity")
PRESETS = ("ttest", "anova")


def holds(new, old):
    """Whether all that is in `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def test_a_result_comes_back_whole(result, tmp_path):
    loaded = chibhs.load(result.save(tmp_path / "result.json"))
    assert type(loaded) is type(result)
    assert (loaded._record, loaded._provenance) == (result._record, result._provenance)
    assert repr(loaded) == repr(result)


def test_a_fit_keeps_its_draws(results, tmp_path):
    post = results["fit"]
    loaded = chibhs.load(post.save(tmp_path / "fit.json"))
    assert loaded.draws.keys() == post.draws.keys()
    assert all(np.array_equal(loaded.draws[name], values) for name, values in post.draws.items())
    assert loaded.summary(0.5).equals(post.summary(0.5))


def test_too_many_draws_are_left_out_and_it_says_so(run, monkeypatch):
    monkeypatch.setattr(keeping, "MOST_SAVED_VALUES", 100)
    done = run("fit", "example:diabetes", "y ~ bmi", "--prior", "g", "--out", "fit.json")
    loaded = chibhs.load("fit.json")
    assert "has no draws" in done.err
    assert "has no draws" in loaded.notes[-1]
    assert "bmi" in loaded.summary().index
    with pytest.raises(chibhs.ModelError, match="without its draws"):
        loaded.draws["beta"]


@pytest.mark.parametrize("kind", ["compare", "search", "fit"])
def test_a_loaded_result_says_why_it_cannot_predict(kind, data):
    with pytest.raises(chibhs.ModelError, match=r"format version 1.*none of the data.*chibhs"):
        chibhs.load(FIXTURES / f"{kind}-1.json").predict(data)


@pytest.mark.parametrize("kind", ["compare", "search", "fit", "ttest", "anova"])
@pytest.mark.parametrize("version", range(2, saved.FORMAT_VERSION + 1))
def test_files_predict_what_they_did_when_written(kind, version):
    loaded = chibhs.load(FIXTURES / f"{kind}-{version}.json")
    then = json.loads((FIXTURES / f"predictions-{version}.json").read_text())[kind]
    found = loaded.predict(then["rows"])
    assert np.allclose(found[["mean", "lower", "upper"]], then["predicted"], rtol=1e-9)


def test_a_release_writes_no_field_that_the_files_of_its_version_lack(result, tmp_path):
    """A failure here means that FORMAT_VERSION must rise, unless it has since the last release."""
    new = json.loads(result.save(tmp_path / "result.json").read_text())
    old = [json.loads(path.read_text())["saved"] for path in FIXTURES.glob(f"[!p]*-{saved.FORMAT_VERSION}.json")]
    assert set(keys_in(new["saved"] | {"draws": None})) <= set(keys_in(old))


def keys_in(value):
    if isinstance(value, dict):
        yield from value
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from keys_in(item)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "version"),
    [*product(KINDS, range(1, saved.FORMAT_VERSION + 1)), *product(PRESETS, range(2, saved.FORMAT_VERSION + 1))],
)
def test_files_of_every_release_open_whole_and_report(kind, version, tmp_path):
    path = FIXTURES / f"{kind}-{version}.json"
    old, loaded = json.loads(path.read_text()), chibhs.load(path)
    new = json.loads(loaded.save(tmp_path / "again.json").read_text())
    assert old.pop("format_version") == version
    # Draws are now packed, and a field that records have gained since would change the checksum.
    old.pop("sha256", None)
    for name, values in (old["saved"].pop("draws") or {}).items():
        assert np.array_equal(decode_array(new["saved"]["draws"][name], name), decode_array(values, name))
    if version < 4 and old["saved"].get("mixture"):
        assert_dispersions_became_parameters(new["saved"]["mixture"], old["saved"]["mixture"])
    assert holds(new, old)
    page = loaded.report(tmp_path / "page.html").read_text("utf-8")
    assert "<svg" in page
    assert str(loaded.seed) in page


def assert_dispersions_became_parameters(new, old):
    """A likelihood with no parameter had a dispersion of 1."""
    for now, then in zip(new["predictors"], old["predictors"], strict=True):
        found, dispersion = decode_array(now["parameters"], ""), decode_array(then.pop("dispersion"), "")
        assert np.array_equal(found[:, 0] if found.size else np.ones(len(found)), dispersion)


def edited(kind, change):
    content = json.loads((FIXTURES / f"{kind}-1.json").read_text())
    change(content)
    return json.dumps(content).encode()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"", "damaged or cut short"),
        (lambda: (FIXTURES / "fit-1.json").read_bytes()[:-99], "damaged or cut short"),
        (lambda: b'{"a":' * 100_000, "damaged or cut short"),
        (lambda: b"y,x\n1,2\n", "not a saved chibhs result"),
        (lambda: pickle.dumps(print), "not a saved chibhs result"),
        (lambda: b'{"log_evidence": -3.2}', "--out FILE.json"),
        (lambda: edited("fit", lambda c: c.update(format_version=99)), "version 99.*Upgrade"),
        (lambda: edited("fit", lambda c: c.update(format_version="1")), "damaged"),
        (lambda: edited("fit", lambda c: c.update(kind="os.system")), "damaged"),
        (lambda: edited("fit", lambda c: c.pop("saved")), "damaged"),
        (lambda: edited("fit", lambda c: c["saved"]["draws"]["beta"].pop()), "damaged.*beta"),
        (lambda: edited("compare", lambda c: c["saved"]["record"].update(rows=[])), "damaged.*no rows"),
        (
            lambda: edited("evidence", lambda c: c["saved"]["record"]["estimate"].update(se="a")),
            "damaged.*se",
        ),
        (lambda: edited("evidence", lambda c: c["saved"]["record"]["estimate"].update(se=-1)), "damaged"),
        (lambda: edited("evidence", lambda c: c["saved"]["record"]["estimate"].pop("reliable")), "damaged"),
        (lambda: edited("sensitivity", lambda c: c["saved"]["record"]["tables"].pop()), "damaged"),
    ],
)
def test_a_bad_file_gets_a_clear_message(make, message, tmp_path):
    (tmp_path / "bad.json").write_bytes(make())
    with pytest.raises(chibhs.DataError, match=message):
        chibhs.load(tmp_path / "bad.json")
