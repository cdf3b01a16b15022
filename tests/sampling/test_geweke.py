"""Geweke's joint-distribution test. If theta comes from the prior and y from theta, then theta is a posterior
draw, and a correct sweep leaves the mean of any function of (theta, y) unchanged."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from chibhs.model.likelihoods.base import Observed, Working
from chibhs.model.likelihoods.logistic import Logistic
from chibhs.model.priors import half_cauchy
from chibhs.sampling import approximation
from chibhs.sampling.moves import focus
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.sweep import Sweep
from chibhs.sampling.tuning import Tuning
from tests.support import model_of

ROWS, CHAINS, SWEEPS, REPLICATES = 6, 8, 3, 300
LIMIT_IN_SE = 4.0
NARROW = {"a": [-1.0, 0.5, 1.5, -0.3, 0.2, 1.0], "f": list("uvwuvw")}
WIDE = dict(zip("abcdefgh", np.random.default_rng(0).normal(size=(8, ROWS)), strict=True))
RIVALS = {"a": NARROW["a"], "b": [-1.2, 0.9, 1.1, -0.2, -0.1, 1.0], "f": NARROW["f"]}


def draw_prior(rng, model):
    """From the definitions of the models, with SciPy's distributions."""
    prior, widths = model.prior, model.design.widths

    def half(size=None):
        return np.abs(rng.standard_cauchy(size))

    local = {"horseshoe": half(len(widths)), "lasso": np.sqrt(rng.exponential(size=len(widths)))}
    local["horseshoe+"] = local["horseshoe"] * half(len(widths))
    local = local.get(prior.name, np.ones(len(widths)))
    dispersion, sigma = model.likelihood.fixed_dispersion or rng.exponential() ** -2, 1.0
    if model.noise is not None:
        is_cauchy = model.noise.name == "half_cauchy"
        dispersion = half() ** 2 if is_cauchy else stats.invgamma.rvs(3, scale=2, random_state=rng)
        sigma = np.sqrt(dispersion)
    tau = 1.0 if prior.name == "normal" else prior.tau or prior.scale * half()
    sd = np.full(widths.sum(), prior.sd) if prior.name == "normal" else np.repeat(local, widths) * tau * sigma
    centred = np.append(rng.normal(0, sd), rng.normal(0, model.intercept.sd))
    return State(centred[None], np.array([tau**2]), local[None] ** 2, np.array([dispersion]))


def draw_response(rng, model, state):
    slopes = state.coefficients[0, :-1] + getattr(model.prior, "mean", 0.0)
    eta = model.design.matrix @ slopes + state.coefficients[0, -1] + model.intercept.mean
    other, trials, rate = state.dispersion[0], model.observed.trials.astype(int), np.exp(np.minimum(eta, 20))
    return {
        "gaussian": lambda: rng.normal(eta, np.sqrt(other)),
        "student_t": lambda: eta + np.sqrt(other) * rng.standard_t(5, ROWS),
        "laplace": lambda: rng.laplace(eta, np.sqrt(other)),
        "logistic": lambda: rng.binomial(trials, expit(eta)),
        "probit": lambda: rng.binomial(trials, stats.norm.cdf(eta)),
        "poisson": lambda: rng.poisson(rate),
        "negbin": lambda: rng.poisson(rate * rng.gamma(other, 1 / other, ROWS)),
    }[model.likelihood.name]().astype(float)


def features(problem, state):
    """Bounded functions, since the priors have no moments."""
    log_scales = np.log([state.global_variance, state.dispersion, *state.local_variance.T[:2]]).T
    energy = np.log((problem.precision(state) * state.coefficients**2).sum(axis=1) / problem.noise_variance(state))
    values = np.column_stack([log_scales / 3, state.coefficients[:, [0, -1]], energy - 1.3])
    fit = (problem.log_likelihood(state) + 1.5 * ROWS) / ROWS
    return np.tanh(np.column_stack([values, values**2, fit])).mean(axis=0)


def largest_z(prior, likelihood="gaussian", moves="auto", columns=NARROW, noise=None, trials=None, switches=False):
    rng, frame = np.random.default_rng(1), pd.DataFrame(columns).assign(y=[0, 1, 0, 1, 1, 0])
    if likelihood in ("gaussian", "student_t", "laplace"):
        noise = noise or "inverse_gamma(3, 2)"
    options = {"intercept": "normal(mean=0.5, sd=0.8)", "noise": noise, "trials": trials, "standardize": "sd"}
    model, changes = model_of("y ~ .", frame, prior, likelihood, **options), []
    for _ in range(REPLICATES):
        state = draw_prior(rng, model)
        y = draw_response(rng, model, state)
        if model.likelihood.kind == "count" and y.max() > 1e4:  # Choosing by y alone changes no posterior.
            continue
        problem = Problem(replace(model, observed=Observed(y, model.observed.trials)))
        tuning = Tuning(problem, extra_moves=moves != "paper")
        tuning.freeze()
        if switches:
            tuning.shortlist.is_needed = True
        if moves == "stand-in":
            eta = model.likelihood.initial_eta(problem.observed)
            tuning.augments, tuning.stand_in = False, approximation.expand_at(problem, eta, 1.0)
        sweep, after = Sweep(problem, tuning), State(*(np.repeat(array, CHAINS, axis=0) for array in state))
        for _ in range(SWEEPS):
            after = sweep(rng, after).state
        changes.append(features(problem, after) - features(problem, state))
    changes = np.array(changes)[:, np.ptp(changes, axis=0) > 1e-9]
    return np.abs(changes.mean(axis=0) / stats.sem(changes)).max()


@pytest.mark.parametrize("moves", ["auto", "paper"])
@pytest.mark.parametrize("prior", ["horseshoe", "horseshoe+", "lasso", "ridge", "normal(sd=0.7)"])
def test_every_prior(prior, moves):
    assert largest_z(prior, moves=moves) < LIMIT_IN_SE


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "horseshoe(tau=0.5)", "noise": "half_cauchy(1)"},
        {"prior": "normal(mean=1, sd=0.5)", "columns": WIDE},
        {"prior": "horseshoe", "columns": WIDE},
        {"prior": "horseshoe", "likelihood": "student_t"},
        {"prior": "lasso", "likelihood": "laplace", "columns": WIDE},
        {"prior": "horseshoe", "likelihood": "logistic"},
        {"prior": "lasso", "likelihood": "logistic", "trials": np.array([1, 4, 0, 9, 2, 3])},
        {"prior": "horseshoe", "likelihood": "logistic", "moves": "stand-in"},
        {"prior": "horseshoe+", "likelihood": "probit"},
        {"prior": "ridge", "likelihood": "probit", "trials": np.full(ROWS, 3), "moves": "stand-in"},
        {"prior": "horseshoe(scale=0.3)", "likelihood": "poisson", "moves": "stand-in"},
        {"prior": "horseshoe(scale=0.3)", "likelihood": "negbin"},
        {"prior": "lasso(scale=0.3)", "likelihood": "negbin", "moves": "stand-in"},
        {"prior": "ridge(scale=0.3)", "likelihood": "negbin(size=2.5)", "moves": "paper"},
    ],
    ids=lambda options: "-".join(value if isinstance(value, str) else name for name, value in options.items()),
)
def test_every_likelihood_and_form(options):
    assert largest_z(**options) < LIMIT_IN_SE


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "horseshoe(scale=0.1)", "columns": RIVALS},
        {"prior": "horseshoe+(tau=0.1)", "columns": WIDE | RIVALS},
        {"prior": "horseshoe(scale=0.1)", "likelihood": "student_t", "columns": WIDE | RIVALS},
        {"prior": "horseshoe(scale=0.1)", "likelihood": "logistic", "columns": RIVALS},
        {"prior": "horseshoe(scale=0.1)", "likelihood": "poisson", "moves": "stand-in", "columns": RIVALS},
    ],
    ids=["narrow", "wide", "wide and weighted", "weighted", "stand-in"],
)
def test_switching_terms_on_and_off(options):
    assert largest_z(**options, switches=True) < LIMIT_IN_SE


def test_switching_without_its_correction_is_caught(monkeypatch):
    monkeypatch.setattr(focus.OnOrOff, "log_ratio_to_prior", lambda self, variance, place: 0 * variance)
    assert largest_z("horseshoe(scale=0.1)", columns=RIVALS, switches=True) > LIMIT_IN_SE


def test_a_wrong_shape_in_the_scales_conditional_is_caught(monkeypatch):
    right = half_cauchy.conditional
    monkeypatch.setattr(
        half_cauchy, "conditional", lambda rng, x, scale, count, energy: right(rng, x, scale, count + 1, energy)
    )
    assert largest_z("horseshoe", moves="paper") > LIMIT_IN_SE


def test_a_wrong_working_response_is_caught(monkeypatch):
    right = Logistic.augment

    def without_its_weight(*arguments):
        response, weights = right(*arguments)
        return Working(response * weights, weights)

    monkeypatch.setattr(Logistic, "augment", without_its_weight)
    assert largest_z("horseshoe", "logistic") > LIMIT_IN_SE
