"""Predictions go block by block, with a progress bar, and many rows' means come from the moments of eta."""

import sys
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import chibhs
from chibhs.api import progress
from chibhs.numerics.chebyshev import TOLERANCE
from chibhs.sampling.posterior import linear_predictor, prediction
from tests.interface.test_saved_predictions import DATA, QUICK, study

pytestmark = pytest.mark.filterwarnings("ignore::chibhs.UnreliableWarning")
TRAINING = DATA.assign(size=np.exp(DATA.y), rank=np.digitize(DATA.y, [0, 1]))
MANY = study(210, seed=2).assign(g=["s1", "s2", "new"] * 70)
DRAWS = QUICK | {"draws": 200}


def small_blocks(monkeypatch):
    for module in (prediction, linear_predictor):
        monkeypatch.setattr(module, "BLOCK_VALUES", 1500)
        monkeypatch.setattr(module, "CACHED_DRAWS", 700)


@pytest.mark.parametrize(
    ("formula", "likelihood", "has_curve"),
    [
        ("y ~ s(x, k=4) + f / z + (z | g)", "gaussian", False),
        ("cbind(hits, m - hits) ~ x + offset(z) + (1 | g)", "logistic", True),
        ("count ~ x", "zero_inflated(poisson)", True),
        ("count ~ x", "hurdle(negbin)", False),
        ("size ~ x", "lognormal", True),
        ("size ~ x; sigma ~ z", "lognormal", False),
        ("rank ~ x", "ordinal", False),
    ],
)
def test_neither_blocks_nor_moments_change_a_prediction(formula, likelihood, has_curve, monkeypatch):
    post = chibhs.fit(formula, TRAINING, likelihood=likelihood, prior="ridge", **DRAWS)
    with mock.patch.object(prediction, "mean_over_draws", wraps=prediction.mean_over_draws) as by_moments:
        whole, means = post.predict(MANY), post.predict(MANY, intervals=False)
    assert by_moments.called == has_curve
    # The credible interval is about four sds wide. Only a new level's mean is simulated in another way.
    se = (whole.upper - whole.lower) / 4 / np.sqrt(200)
    is_simulated = (MANY.g == "new") & ("| g" in formula)
    assert (np.abs(means["mean"] - whole["mean"]) <= np.where(is_simulated, 5, 2 * TOLERANCE) * se).all()
    small_blocks(monkeypatch)
    assert_frame_equal(post.predict(MANY), whole, rtol=1e-11)
    assert_frame_equal(post.predict(MANY, intervals=False), means, rtol=1e-11)


def test_a_response_with_no_mean_in_one_block_has_its_median_in_all(monkeypatch):
    post = chibhs.fit("size ~ x; sigma ~ z", TRAINING, likelihood="loglogistic", prior="ridge", **QUICK)
    rows = MANY.assign(z=[0] * 208 + [-500, 500])
    small_blocks(monkeypatch)
    eta = post.draws["intercept"][:, None] + post.draws["beta"] * rows.x.to_numpy()
    assert_allclose(post.predict(rows, intervals=False)["mean"], np.exp(eta).mean(axis=0))


def test_a_refusal_in_a_later_block_names_its_row(monkeypatch):
    post = chibhs.fit("y ~ x + f / h", DATA[(DATA.f == "a") | (DATA.h != "q")], prior="g", draws=100, seed=1)
    rows = MANY.assign(f="a")
    small_blocks(monkeypatch)
    with pytest.raises(chibhs.DataError, match="in row 200, a combination"):
        post.predict(rows.assign(h="q", f=rows.f.where(rows.index != 199, "b")), intervals=False)


@pytest.mark.parametrize("weights", [np.ones(40), np.linspace(0, 1, 40)])
def test_quantiles_are_those_of_the_weighted_distribution(weights):
    values, shares = np.random.default_rng(1).normal(size=(40, 7)).round(1), [0.51, 0.03, 0.97, 0.52]
    expected = np.quantile(values, shares, axis=0, weights=weights, method="inverted_cdf")
    assert_array_equal(prediction.weighted_quantiles(values, weights, shares), expected)


def test_the_design_of_all_the_rows_is_never_held():
    labels = [f"l{k}" for k in range(200)]
    post = chibhs.fit("y ~ f", {"f": labels * 2, "y": np.sin(np.arange(400))}, prior="g", draws=4000, seed=1)
    rows = {"f": labels * 150}
    tracemalloc.start()
    post.predict(rows, intervals=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 200 * 30_000 / 2


def test_progress_is_reported_for_each_block(monkeypatch):
    small_blocks(monkeypatch)
    for result in (
        chibhs.compare(["y ~ x", "y ~ x + z"], DATA, prior="g", seed=1),
        chibhs.search("y ~ x + z", DATA, prior="g", seed=1),
    ):
        done = []
        result.predict(MANY[:4], intervals=False, progress=done.append)
        assert done == [0.25, 0.5, 0.75, 1]
    with pytest.raises(chibhs.ModelError, match="progress must be True, False or a function"):
        result.predict(MANY, progress="no")


@pytest.mark.parametrize(
    ("terminal", "flags", "shown"), [(True, (), True), (True, ("--no-progress",), False), (False, (), False)]
)
def test_the_command_shows_a_bar_only_on_a_terminal(run, monkeypatch, terminal, flags, shown):
    chibhs.fit("y ~ x", DATA, prior="g", draws=40, seed=1).save("fit.json")
    MANY.to_csv("new.csv", index=False)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    done = run("predict", "fit.json", "new.csv", *flags)
    assert ("Predicting" in done.err) == shown
    assert len(done.out.splitlines()) == 1 + len(MANY)
