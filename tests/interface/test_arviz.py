import sys

import numpy as np
import pytest
from scipy import stats

import chibhs


@pytest.fixture(scope="module")
def arviz():
    return pytest.importorskip("arviz")


def test_loo_matches_the_closed_form(arviz, data):
    """With a prior this wide, a left-out row follows the t law of least squares."""
    x, y = data[["bmi", "s5"]].assign(one=1).to_numpy(), data["y"].to_numpy()
    hat = x @ np.linalg.pinv(x)
    residual, spare, df = y - hat @ y, 1 - np.diag(hat), len(y) - 2
    variance = (residual @ residual - residual**2 / spare) / df
    expected = stats.t.logpdf(residual / spare, df, scale=np.sqrt(variance / spare)).sum()

    converted = chibhs.fit("y ~ bmi + s5", data, prior="g(g=1e8)", draws=1000, chains=2, seed=1).to_arviz()
    loo = arviz.loo(converted)
    # With 4 parameters, the total log likelihood has variance about 2. Weighting may double its error.
    error = 2 * np.sqrt(2 / 1000)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(expected, abs=4 * error)


def test_chains_names_and_the_pointwise_likelihood(arviz):
    visits = chibhs.example("doctor_visits")[:60]
    visits = visits.assign(x=np.arange(60.0) % 7, exposure=1.0 + np.arange(60) % 3)
    post = chibhs.fit("visits ~ x", visits, likelihood="negbin", offset="log(exposure)", draws=40, chains=4, seed=1)
    converted, draws = post.to_arviz(), post.draws
    assert np.array_equal(converted.posterior["beta"].sel(coefficient="x", chain=1), draws["beta"][10:20, 0])
    mean = visits["exposure"] * np.exp(draws["intercept"][13] + draws["beta"][13, 0] * visits["x"])
    expected = stats.nbinom.logpmf(visits["visits"], draws["size"][13], draws["size"][13] / (draws["size"][13] + mean))
    assert converted.log_likelihood["y"].values[1, 3] == pytest.approx(expected)


def test_a_loaded_fit_gives_its_posterior(arviz, results, tmp_path):
    loaded = chibhs.load(results["fit"].save(tmp_path / "fit.json")).to_arviz()
    assert np.array_equal(loaded.posterior["sigma"].values.ravel(), results["fit"].draws["sigma"])


def test_a_missing_extra_gives_the_install_command(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(chibhs.MissingExtraError, match=r'pip install "\.\[arviz\]"'):
        results["fit"].to_arviz()
