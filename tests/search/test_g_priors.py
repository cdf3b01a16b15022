import numpy as np
import pandas as pd
import pytest
from scipy.special import betainc, betaln

from chibhs.errors import ModelError
from chibhs.estimators.exact import exact
from chibhs.model.priors.g_priors import G, HyperG, ZellnerSiow
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.sampling.options import FitOptions
from chibhs.sampling.posterior.draws import sample_posterior
from tests.oracles import gaussian as oracle
from tests.support import model_of, simulate

ORACLES = {
    "g": oracle.g_log_evidence,
    "g(g=7)": lambda X, y: oracle.g_log_evidence(X, y, 7),
    "hyper_g": oracle.hyper_g_log_evidence,
    "hyper_g(a=2.1)": lambda X, y: oracle.hyper_g_log_evidence(X, y, 2.1),
    "zellner_siow": oracle.zellner_siow_log_evidence,
}


@pytest.mark.parametrize("prior", ORACLES)
@pytest.mark.parametrize("signal", [0.0, 0.5, 1e3])
def test_evidence_matches_the_oracle(prior, signal):
    model = model_of("y ~ .", simulate(30, [signal, 0, -signal]), prior, standardize="none")
    expected = ORACLES[prior](model.design.matrix, model.observed.y)
    assert exact(model).log_evidence == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("n", [30, 1000, 10**6])
@pytest.mark.parametrize("rank", [1, 4, 20])
def test_hyper_g_matches_its_incomplete_beta_form(n, rank):
    explained = np.array([1e-12, 1e-7, 1e-5, 1e-3, 0.1, 0.5, 0.99, 1 - 1e-6, 1 - 1e-13])
    unexplained = 1 - explained
    explained = 1 - unexplained
    a, b = (rank + 1) / 2, (n - 2 - rank) / 2
    expected = np.log(0.5 * betainc(a, b, explained)) + betaln(a, b) - a * np.log(explained)
    expected -= b * np.log(unexplained)
    assert HyperG().log_bayes_factor(unexplained, np.array(rank), n) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("n", "rank"), [(4, 2), (30, 1), (500, 400), (10**6, 1), (10**6, 300)])
def test_zellner_siow_matches_a_fine_grid(n, rank):
    unexplained = np.array([1.0, 1 - 1e-9, 1 - 1e-4, 0.5, 1e-6, 1e-20])
    log_g = np.arange(-10, 140, 0.01)
    fit = (n - 1 - rank) / 2 * np.logaddexp(0, log_g)
    fit = fit - (n - 1) / 2 * np.logaddexp(0, log_g + np.log(unexplained)[:, None])
    prior = 0.5 * np.log(n / 2 / np.pi) - log_g / 2 - n / 2 * np.exp(-log_g)
    expected = log_sum_exp(fit + prior) + np.log(0.01)
    assert ZellnerSiow().log_bayes_factor(unexplained, np.array(rank), n) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("prior", [HyperG(), HyperG(2.01), HyperG(50), ZellnerSiow()], ids=str)
@pytest.mark.parametrize("n", [5, 47, 300, 10**6])
def test_interpolation_matches_quadrature(prior, n):
    rng = np.random.default_rng(1)
    rank = np.minimum(np.exp(rng.uniform(-0.5, 5.5, 600)).astype(int), n - 1)
    signal = np.concatenate([rank[:300] * np.exp(rng.normal(0, 0.5, 300)), np.exp(rng.uniform(-8, 35, 300))])
    unexplained = np.where(rank == 0, 1.0, n / (n + signal))
    expected = prior.log_bayes_factor(unexplained, rank, n)
    assert prior.scorer(n)(unexplained, rank) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("prior", [G(), HyperG(), ZellnerSiow()], ids=str)
def test_no_columns_and_a_saturated_model_have_a_factor_of_one(prior):
    assert prior.log_bayes_factor(np.array([1.0, 0.0]), np.array([0, 9]), 10) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("prior", ["g(g=3)", "hyper_g", "zellner_siow"])
def test_draws_have_the_posterior_moments(prior):
    model = model_of("y ~ .", simulate(20, [0.7, 0, 0.4]).assign(x0=lambda d: d.x0 + 5), prior, standardize="none")
    X, y, n = model.design.matrix, model.observed.y, 20
    centred = X - X.mean(axis=0)
    slopes, residual = np.linalg.lstsq(centred, y - y.mean())[:2]
    total, g = n * y.var(), np.exp(np.linspace(-20, 30, 5001))
    density = {
        "g(g=3)": 1.0,
        "hyper_g": g * (1 + g) ** -1.5,
        "zellner_siow": g**-0.5 * np.exp(-n / 2 / g),
    }[prior]
    g = np.array([3.0]) if prior == "g(g=3)" else g
    weights = density * (1 + g) ** ((n - 4) / 2) * (1 + g * residual / total) ** (-(n - 1) / 2)
    weights, share = weights / weights.sum(), g / (1 + g)
    variance = (total - share * (total - residual)) / (n - 3)
    second = weights @ share**2 * slopes**2
    second += weights @ (share * variance) * np.diag(np.linalg.inv(centred.T @ centred))
    mean = weights @ share * slopes

    draws = sample_posterior(model, FitOptions(seed=1, draws=20_000))
    found = np.column_stack([draws.coefficients, draws.coefficients[:, :-1] ** 2, draws.values["noise_variance"]])
    expected = [*mean, y.mean() - mean @ X.mean(axis=0), *second, weights @ variance]
    assert np.all(np.abs(found.mean(axis=0) - expected) < 4 * found.std(axis=0) / np.sqrt(len(found)))


def test_dependent_columns_are_named():
    data = simulate(20, [1, 0, 0]).assign(total=lambda d: d.x0 + 1e4 * d.x2)
    (note,) = model_of("y ~ .", data, "g").notes
    assert "columns of 'x0', 'x2', 'total' are linearly dependent" in note
    assert model_of("y ~ .", data, "ridge").notes == ()


def test_more_columns_than_the_rows_allow_are_refused():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 6)), columns=list("yabcde"))
    with pytest.raises(ModelError, match="5 rows allow at most 4"):
        model_of("y ~ .", data, "zellner_siow")


def test_an_improper_hyper_g_is_refused():
    with pytest.raises(ModelError, match="above 2"):
        HyperG(2)
