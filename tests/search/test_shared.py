"""Every subset from shared draws. With `top=1` nearly all of a search's figures rest on them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import chibhs
from chibhs.estimators.estimate import Plan
from chibhs.estimators.options import RunOptions
from chibhs.numerics.budget import Budget
from chibhs.numerics.importance import WeightSums
from chibhs.selection.running import tasks
from chibhs.selection.running.planning import LONG_JOB_SECONDS
from chibhs.selection.search import enumeration
from chibhs.selection.search.options import SearchOptions
from chibhs.selection.search.shared import proposal, recursion, sampler
from chibhs.selection.search.shared.proposal import Grid, ScaleDraws
from chibhs.selection.search.space import Space
from tests.estimators.test_modes import collinear, leverage
from tests.oracles import gaussian, hard
from tests.oracles.glm import glm_log_evidence
from tests.oracles.hard import unit
from tests.oracles.subsets import posterior_over_subsets
from tests.support import model_of, simulate

DATA = simulate(40, [0.9, 0.0, 0.3], correlation=0.7)
UNTIDY = DATA.assign(f=list("abcb") * 10, x1=1e6 + 1e3 * DATA["x1"], copy=DATA["x0"])


def adapted(formula, data, prior="horseshoe", likelihood="gaussian", search=None, seed=1, **options):
    model = model_of(formula, data, prior, likelihood, **options).sharing_products()
    space = Space(model.design.terms, SearchOptions(**search or {}))
    shared = sampler.SharedSampler(np.random.default_rng(seed), model, space, np.vstack(list(space.listing())))
    shared.adapt(Budget(), lambda done: None)
    return shared


def assert_every_subset(shared, log_evidence_of, draws=8192):
    assert shared.is_covered.all()
    shared.extend(np.arange(len(shared.models)), draws, Budget(), lambda done: None)
    known, se = [log_evidence_of(held) for held in shared.models], np.linalg.norm(shared.sums.deviations, axis=1)
    assert shared.sums.is_trusted.all()
    assert se.max() < 0.1
    assert (np.abs(shared.sums.log_means - known) < 4 * se + 1e-3).all(), (shared.sums.log_means - known, se)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "options", "name", "settings"),
    [
        ("horseshoe", {}, "horseshoe", {}),
        ("horseshoe+(scale=0.1)", {}, "horseshoe+", {"scale": 0.1}),
        ("lasso(tau=2)", {}, "lasso", {"tau": 2}),
        ("ridge", {"noise": "inverse_gamma(3, 2)"}, "ridge", {"noise": ("inverse_gamma", 3, 2)}),
        ("ridge", {"noise": "half_cauchy(2)"}, "ridge", {"noise": ("half_cauchy", 2)}),
        ("ridge", {"intercept": "normal(mean=1, sd=2)"}, "ridge", {"intercept": (1, 2)}),
        ("normal(mean=1, sd=3)", {}, "normal", {"mean": 1, "sd": 3}),
    ],
    ids=str,
)
def test_gaussian_subsets_match_quadrature(prior, options, name, settings):
    X, y = unit(DATA[["x0", "x2"]].to_numpy()), DATA["y"].to_numpy()
    shared = adapted("y ~ x0 + x2", DATA, prior, **options)
    assert_every_subset(shared, lambda held: gaussian.gaussian_log_evidence(X[:, held], y, name, **settings))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "kind"),
    [
        ("student_t", "continuous"),
        ("laplace", "continuous"),
        ("logistic", "binary"),
        ("probit", "binary"),
        ("poisson", "count"),
        ("negbin", "count"),
    ],
)
def test_subsets_under_other_likelihoods_match_quadrature(likelihood, kind):
    data = simulate(60, [0.5], kind)
    X, y = unit(data[["x0"]].to_numpy()), data["y"].to_numpy()
    shared = adapted("y ~ .", data, "ridge", likelihood)
    assert_every_subset(shared, lambda held: glm_log_evidence(X[:, held], y, likelihood, "ridge"))


@pytest.mark.slow
def test_the_errors_are_honest_where_the_counts_leave_the_size_unbounded():
    data, errors = simulate(60, [0.5], "count"), []
    known = glm_log_evidence(unit(data[["x0"]].to_numpy())[:, :0], data["y"].to_numpy(), "negbin", "ridge")
    for seed in range(16):
        shared = adapted("y ~ .", data, "ridge", "negbin", seed=seed)
        shared.extend(np.arange(2), 4096, Budget(), lambda done: None)
        errors.append((shared.sums.log_means[0] - known) / np.linalg.norm(shared.sums.deviations[0]))
    assert abs(np.mean(errors)) < 4 / np.sqrt(len(errors))


def test_a_factor_shares_one_scale():
    shared = adapted("y ~ f + x0", UNTIDY)
    design, y = shared.problem.model.design, DATA["y"].to_numpy()

    def known(held):
        columns = design.matrix[:, np.repeat(held, design.widths)]
        return gaussian.gaussian_log_evidence(columns, y, "horseshoe", widths=design.widths[held].tolist())

    assert_every_subset(shared, known)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [0, 2, 9])
@pytest.mark.parametrize(
    "search", [{}, {"always": ["x2"], "max_terms": 4}, {"heredity": False, "max_terms": 2}], ids=str
)
@pytest.mark.parametrize("standardize", ["length", "none"])
def test_the_recursion_agrees_with_a_factorisation_of_each_subset(standardize, search, bits):
    shared = adapted("y ~ f * x0 + x1 + x2 + copy", UNTIDY, search=search, standardize=standardize)
    shared.given = recursion.Recursion(shared.problem, shared.models, shared.problem.model.noise, bits)
    rng, seen = shared.rng, []
    scales = ScaleDraws(rng, shared.problem, shared._parts, 16)
    for rows, log_evidence in shared.given.pieces(rng, np.arange(len(shared.models))):
        found = log_evidence(scales.state) + scales.for_every(Grid(shared.models[rows]), slice(None))
        for row, values in zip(rows, found, strict=True):
            state, alone = shared.given.complete(rng, np.full(16, row), scales.state)
            np.testing.assert_allclose(values, alone + scales.for_each(state.included), atol=1e-4)
            seen.append(row)
    assert sorted(seen) == list(range(len(shared.models)))


def test_the_sums_give_the_covariance_and_doubt_a_heavy_tail():
    rng, sums, count = np.random.default_rng(1), WeightSums(4), 4096
    common, own = rng.normal(size=(2, count))
    log_weights = np.array([0.5 * common + 900, 0.5 * common - 900, 0.5 * own, 4 * own])
    for part in np.split(log_weights, 4, axis=1):
        sums.add(np.arange(4), part)
    covariance = sums.deviations @ sums.deviations.T * count / np.expm1(0.25)
    np.testing.assert_allclose(covariance[0, :3], [1, 1, 0], atol=4 * np.sqrt(2 / 63))
    np.testing.assert_allclose(sums.log_means[:3], np.array([900, -900, 0]) + 0.125, atol=4 * np.sqrt(0.3 / count))
    assert sums.is_trusted.tolist() == [True, True, True, False]
    sums.add(np.arange(1), np.full((1, 64), np.nan))
    assert (sums.log_means[0], sums.is_trusted[0]) == (-np.inf, False)


def known_posterior(case):
    def log_evidence(held):
        if held.any():
            return hard.Design(case.X[:, held], case.y, case.prior, case.likelihood).answer().log_evidence
        return glm_log_evidence(case.X[:, held], case.y, case.likelihood.name, **case.likelihood.settings)

    return posterior_over_subsets(log_evidence, case.X.shape[1])


def largest_z(found, known):
    terms = found.terms
    pairs = (("log_bayes_factor", known.log_odds), ("matched_log_bayes_factor", known.log_matched))
    return max((np.abs(terms[name] - value) / (terms[f"{name}_se"] + 2e-3)).max(skipna=False) for name, value in pairs)


@cache
def behind_a_proxy():
    """The pair's difference matters only in the subsets without x2, which measures it directly."""
    basis = np.linalg.qr(unit(np.random.default_rng(0).normal(size=(100, 4))))[0]
    X = np.column_stack([basis[:, 0], basis[:, 0] + 1e-3 * basis[:, 1], basis[:, 1] + 0.1 * basis[:, 2]])
    case = hard.Design(X, 12 * basis[:, 1] + 10 * basis[:, 3], hard.Spec("horseshoe", {}))
    return case, known_posterior(case)


@pytest.fixture
def rough_runs(monkeypatch):
    made, estimate = [], tasks.estimate

    def recording(model, options, progress):
        made.extend([model.design.formula] if options.rough else [])
        return estimate(model, options, progress)

    monkeypatch.setattr(tasks, "estimate", recording)
    return made


def searched(case, **options):
    return chibhs.search("y ~ .", case.data, **{"top": 1, "jobs": 1, "seed": 1} | case.options | options)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["horseshoe", "lasso"])
def test_shared_draws_weigh_a_collinear_mode(prior, rough_runs):
    case = collinear(z=8.2 if prior == "horseshoe" else 7.0)
    case = hard.Design(case.X, case.y, hard.Spec(prior, {}))
    assert largest_z(searched(case), known_posterior(case)) < 4
    assert len(rough_runs) < 4


def test_a_mode_that_matters_only_without_a_strong_term_is_in_its_bayes_factor():
    case, known = behind_a_proxy()
    assert largest_z(searched(case), known) < 4


def test_without_the_survey_that_mode_would_be_missed(monkeypatch):
    monkeypatch.setattr(sampler, "far_modes", lambda *_: proposal.FarModes([], True))
    case, known = behind_a_proxy()
    assert largest_z(searched(case), known) > 4


@pytest.mark.slow
def test_subsets_that_may_ignore_an_outlier_are_estimated_alone(rough_runs):
    case = leverage()
    assert largest_z(searched(case), known_posterior(case)) < 4
    assert len(rough_runs) == 4


@cache
def ordinary():
    case = hard.Design(DATA[["x0", "x1", "x2"]].to_numpy(), DATA["y"].to_numpy(), hard.Spec("horseshoe", {}))
    return case, known_posterior(case)


def test_a_full_estimate_that_contradicts_the_shared_draws_discards_them(monkeypatch, rough_runs):
    right = recursion.Recursion._log_evidence
    monkeypatch.setattr(recursion.Recursion, "_log_evidence", lambda *arguments: right(*arguments) - 1.0)
    case, known = ordinary()
    assert largest_z(searched(case), known) < 4
    assert len(rough_runs) >= 4


def test_a_small_target_is_reached():
    case, known = ordinary()
    found = searched(case, target_inclusion_se=0.001)
    assert found.inclusion_se.max() <= 0.001
    assert largest_z(found, known) < 4


@pytest.mark.slow
def test_a_nearly_exact_fit_is_left_to_runs_that_keep_its_digits(rough_runs):
    data = DATA.assign(y=DATA["x0"] + 1e-7 * DATA["y"])
    case = hard.Design(data[["x0", "x1"]].to_numpy(), data["y"].to_numpy(), hard.Spec("horseshoe", {}))
    found = searched(case, top=4)
    assert "y ~ x0" in rough_runs
    for row in found.to_frame().itertuples():
        alone = chibhs.evidence(row.formula, data, method="bridge", seed=2)
        assert abs(row.log_evidence - alone.log_evidence) <= 4 * np.hypot(row.se, alone.se) + 1e-9


@pytest.mark.slow
def test_more_columns_than_rows_with_max_terms():
    data = simulate(12, np.append(3.0, np.zeros(19)))
    exact, chain = (
        chibhs.search("y ~ .", data, max_terms=2, strategy=strategy, top=1, jobs=1, seed=1)
        for strategy in ("enumeration", "chain")
    )
    assert (np.abs(exact.inclusion - chain.inclusion) < 4 * np.hypot(exact.inclusion_se, chain.inclusion_se)).all()


def test_the_digits_are_the_same_on_two_cores():
    one, two = (chibhs.search("y ~ .", UNTIDY, top=4, jobs=jobs, seed=1) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.terms, two.terms, check_exact=True)
    pd.testing.assert_frame_equal(one.coefficients, two.coefficients, check_exact=True)


def test_a_method_that_is_asked_for_estimates_the_listed_models():
    assert set(chibhs.search("y ~ x0 + x2", DATA, method="chib", top=2, jobs=1, seed=1).to_frame()["method"]) == {
        "chib"
    }


@pytest.mark.filterwarnings("ignore::chibhs.UnreliableWarning")
def test_max_seconds_stops_the_shared_draws_and_the_result_says_so(monkeypatch):
    counts, add = [], WeightSums.add
    monkeypatch.setattr(WeightSums, "add", lambda self, *rest: (add(self, *rest), counts.append(self.counts.max())))
    found = chibhs.search("y ~ .", DATA, top=1, max_seconds=1e-3, target_inclusion_se=1e-4, jobs=1, seed=1)
    assert max(counts) == recursion.Recursion.draws_a_step
    assert any("the target is 0.0001" in warning for warning in found.warnings)


class ChoiceMadeError(Exception):
    pass


@pytest.mark.parametrize(
    ("terms", "options", "strategy"),
    [
        (12, {}, "enumeration"),
        (17, {}, "chain"),
        (17, {"target_inclusion_se": 0.001}, "enumeration"),
        (8, {"likelihood": "student_t"}, "enumeration"),
        (12, {"likelihood": "student_t"}, "chain"),
        (10, {"prior": "ridge"}, "enumeration"),
        (15, {"prior": "ridge"}, "chain"),
    ],
    ids=str,
)
def test_auto_takes_the_strategy_that_plans_less_work(terms, options, strategy, monkeypatch):
    def stop(name):
        def choose(*_):
            raise ChoiceMadeError(name)

        return choose

    monkeypatch.setattr(sampler.SharedSampler, "adapt", stop("enumeration"))
    monkeypatch.setattr(enumeration.Evidences, "estimate_roughly", stop("enumeration"))
    monkeypatch.setattr("chibhs.selection.search.run.search_by_chain", stop("chain"))
    with pytest.raises(ChoiceMadeError, match=strategy):
        chibhs.search("y ~ .", simulate(200, np.full(terms, 0.1)), seed=1, **options)


def test_a_further_estimate_with_a_small_target_is_not_planned_as_a_long_job():
    model = model_of("y ~ .", DATA)
    further, asked = (RunOptions(1, target_se=5e-4, stream=stream) for stream in ("round 1", ""))
    assert Plan(model, further).cost().usual < LONG_JOB_SECONDS < Plan(model, asked).cost().usual
