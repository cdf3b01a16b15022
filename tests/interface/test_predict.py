"""Predictions for the population and without intervals, the columns kept, and calculations on new rows."""

import csv
import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import chibhs
from chibhs.data.build import build_designs
from chibhs.data.new_rows import new_rows
from tests.interface.test_saved_predictions import DATA, NEW, QUICK, numbers_in

pytestmark = pytest.mark.filterwarnings("ignore::chibhs.UnreliableWarning")
SEEN = NEW.assign(g="s1")
LOOSE = {"seed": 1, "target_se": 0.3, "jobs": 1}


@pytest.fixture(scope="module")
def post():
    return chibhs.fit("y ~ x + (1 | g) + (0 + f | g)", DATA, **QUICK)


def test_the_population_has_the_fixed_effects_alone(post):
    eta = post.draws["intercept"][:, None] + post.draws["beta"] * NEW.x.to_numpy()
    found = post.predict(NEW[["x"]], population=True)
    assert_allclose(found["mean"], eta.mean(axis=0))
    assert_allclose(found["upper"], np.quantile(eta, 0.975, axis=0, method="inverted_cdf"))
    assert_frame_equal(post.predict(NEW.assign(g=None, f="unseen"), population=True), found)
    for rows in (NEW[["x"]].to_numpy(), NEW[["x", "f", "g"]].to_numpy()):
        assert_frame_equal(post.predict(rows, population=True), found)


def test_the_population_under_a_link_with_trials_and_an_offset():
    post = chibhs.fit("hits ~ x + offset(z) + (1 | g)", DATA, likelihood="logistic", trials="m", **QUICK)
    eta = post.draws["intercept"][:, None] + post.draws["beta"] * NEW.x.to_numpy() + NEW.z.to_numpy()
    for intervals in (True, False):
        found = post.predict(NEW[["x", "z", "m"]], population=True, intervals=intervals)
        assert_allclose(found["mean"], NEW.m * expit(eta).mean(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: chibhs.fit("y ~ x + (z || g)", DATA, weights="w", **QUICK),
        lambda: chibhs.fit("count ~ x + (1 | g)", DATA, likelihood="poisson", **QUICK),
        lambda: chibhs.compare(["y ~ x + (1 | g)", "y ~ x"], DATA, prior="ridge", **LOOSE),
        lambda: chibhs.anova("y ~ x + (1 | g)", DATA, **LOOSE),
    ],
)
def test_each_kind_of_result_fresh_and_loaded(make, tmp_path):
    fresh = make()
    loaded = chibhs.load(fresh.save(tmp_path / "result.json"))
    for rows, options in [(SEEN, {}), (NEW[["x"]], {"population": True})]:
        whole = fresh.predict(rows, **options)
        assert_frame_equal(loaded.predict(rows, **options), whole)
        for result in (fresh, loaded):
            assert_frame_equal(result.predict(rows, intervals=False, **options), whole[["mean"]], rtol=1e-9)
    assert not np.allclose(whole["mean"], fresh.predict(SEEN)["mean"])


def test_the_mean_of_a_new_level_is_that_of_the_population(post):
    rows = NEW.assign(g="new")
    assert_frame_equal(post.predict(rows, intervals=False), post.predict(rows, intervals=False, population=True))


@pytest.mark.parametrize("rows", [NEW[["x", "f"]], NEW[["x", "g"]], NEW.assign(g=None), NEW.assign(f="unseen")])
def test_a_refusal_that_population_would_lift_names_it(post, rows):
    with pytest.raises(chibhs.DataError, match=r"population=True \(--population\)"):
        post.predict(rows)


def test_a_note_counts_the_rows_of_new_levels(post):
    (note,) = post.predict(NEW).attrs["notes"]
    assert "in 4 of the new rows, from row 3" in note
    assert "population=True" in note
    assert not post.predict(SEEN).attrs


def test_other_refusals_do_not(post):
    for rows in (NEW[["f", "g"]], NEW.assign(x=np.nan)):
        with pytest.raises(chibhs.DataError) as refusal:
            post.predict(rows)
        assert "population" not in str(refusal.value)
    with pytest.raises(chibhs.ModelError, match="intervals must be True or False"):
        post.predict(NEW, intervals="no")


def test_the_flags(post, run):
    post.save("fit.json")
    NEW[["x"]].rename(columns=str.upper).to_csv("new.csv", index=False)
    assert "--population" in run("predict", "fit.json", "new.csv").err
    done = run("predict", "fit.json", "new.csv", "--population", "--no-intervals")
    assert "'X'" in done.err
    assert_allclose(pd.read_csv(io.StringIO(done.out)), post.predict(NEW, population=True)[["mean"]])


KEPT = [
    ["001", "02134", "1.10", "-1.50", "13/01/2024", "Yes", "20240131000000001"],
    ["002", "", "1.1", "-1e-05", "14/01/2024", "YES", ""],
    ["010", "90210", "2", "+3", "15/01/2024", "NA", "20240131000000003"],
]


@pytest.mark.parametrize("source", ["new.csv", "-"])
def test_kept_columns_are_copied_as_written(source, post, run, monkeypatch):
    post.save("fit.json")
    names = ["id", "zip", "code", "x", "day", "answer", "long"]
    Path("new.csv").write_text(text := "\n".join(map(",".join, [names, *KEPT])))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    done = run("predict", "fit.json", source, "--population", "--no-intervals", *(f"--keep={name}" for name in names))
    header, *rows = csv.reader(io.StringIO(done.out))
    assert (header, [row[:-1] for row in rows]) == ([*names, "mean"], KEPT)
    assert_allclose([float(row[-1]) for row in rows], post.predict({"x": [-1.5, -1e-5, 3]}, population=True)["mean"])


def test_kept_columns_of_a_file_with_types(post, run):
    post.save("fit.json")
    pd.DataFrame({"x": [1.0, 2.5], "zip": [2134, None], "id": ["007", "=1+1"]}).to_parquet("new.parquet")
    done = run("predict", "fit.json", "new.parquet", "--population", "--keep", "ZIP", "--keep", "id")
    assert [row[:2] for row in csv.reader(io.StringIO(done.out))] == [["zip", "id"], ["2134", "007"], ["", "'=1+1"]]


def test_the_command_reads_as_text_the_ids_that_were_fitted_as_text(run):
    data = DATA.assign(g=np.resize(["1.1", "1.10", "1.2"], len(DATA)))
    post = chibhs.fit("y ~ (1 | g)", data, **QUICK)
    post.save("fit.json")
    data[:3].to_csv("new.csv", index=False)
    found = pd.read_csv(io.StringIO(run("predict", "fit.json", "new.csv").out))
    assert_allclose(found, post.predict(data[:3]))


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("np.mean(np.abs([x, z]), axis=0)", lambda rows: (rows.x.abs() + rows.z.abs()) / 2),
        ("np.max(np.where(z > 0, [x, w], [z, z]), axis=0)", lambda r: np.maximum(r.x, r.w).where(r.z > 0, r.z)),
        ("np.append(0, np.diff(x))", lambda rows: rows.x.diff().fillna(0)),
        ("I(x.groupby(f).transform('mean'))", lambda rows: rows.x.groupby(rows.f).transform("mean")),
        ("I(x - np.mean(np.abs([x, z])))", lambda rows: rows.x - DATA[["x", "z"]].abs().mean(axis=None)),
        ("I(x - np.mean([x, z], axis=1)[0])", lambda rows: rows.x - DATA.x.mean()),
        ("np.searchsorted(np.unique(x), x)", lambda rows: np.searchsorted(np.sort(DATA.x), rows.x)),
    ],
)
def test_what_goes_by_row_is_recomputed_and_a_summary_is_not(term, value):
    (built,) = build_designs([f"y ~ {term}"], DATA, standardize="none")
    for rows in (NEW, pd.concat([NEW] * 6, ignore_index=True)):
        assert_allclose(new_rows(built, rows).matrix[:, 0], value(rows))


def test_a_file_holds_no_rows_of_such_a_calculation(tmp_path):
    post = chibhs.fit("y ~ np.mean(np.abs([x, z]), axis=0)", DATA, prior="g", draws=40, seed=1)
    path = post.save(tmp_path / "fit.json")
    assert not set(numbers_in(json.loads(path.read_text()))) & set(DATA[["x", "z"]].abs().to_numpy().ravel())
    assert_frame_equal(chibhs.load(path).predict(NEW), post.predict(NEW))


def test_a_file_that_holds_its_rows_no_longer_predicts_from_them():
    loaded = chibhs.load(Path(__file__).parents[1] / "fixtures" / "stored_rows" / "fit.json")
    exact = loaded.draws["intercept"].mean() + loaded.draws["beta"].mean() * (NEW.x.abs() + NEW.z.abs()) / 2
    assert_allclose(loaded.predict(NEW)["mean"], exact)


def test_one_new_column_does_not_serve_for_two_that_differ_in_case():
    post = chibhs.fit("y ~ x + X", DATA.assign(X=DATA.z), prior="g", seed=1)
    with pytest.raises(chibhs.DataError, match="lack 'X'"):
        post.predict(NEW)
