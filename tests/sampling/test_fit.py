import re
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import chibhs
from chibhs.numerics.diagnostics import effective_sample_size
from chibhs.sampling.moves.refresh import refresh_if_crowded
from chibhs.sampling.problem import Problem
from tests.support import model_of, simulate


@pytest.mark.parametrize("sampler", ["auto", "paper"])
@pytest.mark.parametrize("shape", [(40, 3), (8, 12)])
def test_a_fixed_ridge_has_its_closed_form_in_the_units_of_the_data(shape, sampler):
    rng, (n, p) = np.random.default_rng(0), shape
    X = rng.normal(size=shape) * 10.0 ** rng.integers(-2, 3, p) + 50
    y = X[:, 0] / X[:, 0].std() + rng.normal(size=n)
    post = chibhs.fit(X, y, prior="ridge(tau=2)", sampler=sampler, seed=1)
    centred = X - X.mean(axis=0)
    slopes = np.linalg.solve(centred.T @ centred + np.diag((centred**2).sum(axis=0)) / 4, centred.T @ y)
    found = post.summary().iloc[: p + 1]
    expected = np.append(y.mean() - X.mean(axis=0) @ slopes, slopes)
    assert (np.abs(found["mean"] - expected) < 4 * found["sd"] / np.sqrt(found["ess"])).all()

    squares = (y - y.mean()) @ (y - y.mean() - centred @ slopes)
    below = np.mean(post.draws["sigma"] ** 2 < stats.invgamma.median((n - 1) / 2, scale=squares / 2))
    assert abs(below - 0.5) < 4 * 0.5 / np.sqrt(post.summary().loc["sigma", "ess"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "kind"),
    [
        ("gaussian", "continuous"),
        ("student_t(df=30)", "continuous"),
        ("laplace", "continuous"),
        ("logistic", "binary"),
        ("probit", "binary"),
        ("poisson", "count"),
        ("negbin", "count"),
    ],
)
def test_predictions_hold_for_new_rows(likelihood, kind):
    data = simulate(900, [0.6, -0.4], kind)
    old, new = data[:500], data[500:]
    found = chibhs.fit("y ~ .", old, likelihood=likelihood, draws=800, seed=1).predict(new, level=0.8)
    assert ((found["lower"] <= found["mean"]) & (found["mean"] <= found["upper"])).all()
    covered = new["y"].between(found["predictive_lower"], found["predictive_upper"]).mean()
    # The fitted rows and the new ones each add a binomial error. Whole numbers can only cover more.
    error = np.sqrt(0.8 * 0.2 * (1 / len(new) + 1 / len(old)))
    assert 0.8 - 4 * error < covered < (0.8 + 4 * error if kind == "continuous" else 1.01)
    residuals = new["y"] - found["mean"]
    assert abs(residuals.mean()) < 4 * residuals.std() * np.sqrt(1 / len(new) + 1 / len(old))
    assert np.corrcoef(found["mean"], new["y"])[0, 1] > 0.1


def test_predictions_follow_offsets_and_trials():
    counts = simulate(60, [0.5], "count").assign(time=2.0)
    post = chibhs.fit("y ~ x0 + offset(log(time))", counts, likelihood="poisson", draws=200, seed=1)
    np.testing.assert_allclose(post.predict(counts.assign(time=6.0))["mean"], 3 * post.predict(counts)["mean"])
    binary = simulate(60, [1.0], "binary").assign(tried=2)
    post = chibhs.fit("y ~ .", binary, likelihood="logistic", trials="tried", draws=200, seed=1)
    np.testing.assert_allclose(post.predict(binary.assign(tried=10))["mean"], 5 * post.predict(binary)["mean"])


def test_chains_that_disagree_are_reported():
    post = chibhs.fit("y ~ .", simulate(20, np.zeros(150)), sampler="paper", warmup=0, draws=200, seed=1)
    assert not post.reliable
    assert "disagree" in post.warnings[0]


@pytest.mark.slow
def test_signals_are_found_among_thousands_of_columns_and_shared_with_a_twin():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 4000))
    X[:, 2] = X[:, 0]
    y = 2 * X[:, 0] - 2 * X[:, 1] + rng.normal(size=60)
    slopes = chibhs.fit(X, y, prior="horseshoe(tau=1e-4)", draws=400, warmup=60, chains=4, seed=1).draws["beta"]
    slopes = np.asarray(slopes).reshape(4, 100, -1)
    assert (slopes[..., 1] < -1).all()
    assert (slopes[..., 0] + slopes[..., 2] > 1).all()
    first_leads = (slopes[..., 0] > slopes[..., 2]).T.astype(float)
    assert abs(first_leads.mean() - 0.5) < 4 * 0.5 / np.sqrt(effective_sample_size(first_leads))
    assert (np.ptp(first_leads, axis=0) == 1).all()


@pytest.mark.parametrize(
    ("shape", "correlation", "prior", "is_crowded"),
    [
        ((200, 60), 0, "horseshoe", False),
        ((200, 60), 0.8, "horseshoe", False),
        ((200, 60), 0.999, "horseshoe", True),
        ((200, 10), 0.999, "horseshoe", False),
        ((40, 60), 0, "horseshoe", False),
        ((20, 400), 0, "horseshoe", False),
        ((20, 400), 0.999, "horseshoe+", True),
        ((20, 400), 0.999, "lasso", False),
    ],
)
def test_only_crowded_columns_pay_for_a_refresh(shape, correlation, prior, is_crowded):
    data = simulate(shape[0], np.zeros(shape[1]), correlation=correlation)
    assert (refresh_if_crowded(Problem(model_of("y ~ .", data, prior))) is not None) == is_crowded


def collapse_notes(result):
    return [note for note in result.notes if "sigma collapses" in note]


def wide_rows(noise_sd, signals):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 200))
    return X, X[:, :signals] @ rng.choice([-2.0, 2.0], signals) + noise_sd * rng.normal(size=30)


@pytest.mark.slow
def test_a_fit_that_interpolates_says_so_and_its_remedy_works():
    X, y = wide_rows(1.0, 4)
    (note,) = collapse_notes(chibhs.fit(X, y, draws=1000, seed=1))
    mended = chibhs.fit(X, y, noise=re.search("noise='(.+?)'", note)[1], draws=1000, seed=1)
    assert not collapse_notes(mended)
    assert np.quantile(mended.draws["sigma"], 0.025) > 0.1 * y.std()
    assert collapse_notes(chibhs.evidence(X, y, target_se=0.5, seed=1))


@pytest.mark.slow
@pytest.mark.parametrize(("noise_sd", "signals"), [(1e-3, 2), (1.0, 0)])
def test_noise_that_is_truly_small_or_large_is_no_collapse(noise_sd, signals):
    post = chibhs.fit(*wide_rows(noise_sd, signals), prior="horseshoe(scale=0.01)", draws=400, seed=1)
    assert not collapse_notes(post)


def test_two_rows_can_be_fitted():
    post = chibhs.fit("y ~ .", simulate(2, [1, 0, 0]), draws=40, seed=1)
    assert np.isfinite(post.draws["beta"]).all()


@pytest.mark.slow
def test_a_wide_fit_forms_no_square_matrix():
    rng, p = np.random.default_rng(0), 3000
    X = rng.normal(size=(10, p))
    tracemalloc.start()
    chibhs.fit(X, rng.normal(size=10), draws=8, warmup=3, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * p**2 / 2


def test_too_many_draws_are_refused_with_their_size():
    with pytest.raises(chibhs.LimitError, match=r"about [\d,.]+ GB"):
        chibhs.fit("y ~ .", simulate(20, [1, 0]), draws=10**9)


@pytest.mark.filterwarnings("error")
def test_a_flat_term_beside_idle_ones_raises_no_warning():
    """Their tau is so small that the switches run, and a flat term has no precision for those to divide by."""
    options = {"likelihood": "logistic", "term_priors": {"arm": "flat"}, "draws": 1000, "seed": 1}
    assert chibhs.fit("pancreatitis ~ arm + age + sex", chibhs.example("indomethacin"), **options).reliable
