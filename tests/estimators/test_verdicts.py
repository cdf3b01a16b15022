"""The error, the verdict and the choice of method."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import chibhs
from chibhs.estimators import blocks
from chibhs.estimators.estimate import Plan, reconcile
from chibhs.estimators.options import RunOptions
from chibhs.estimators.result import Estimate
from chibhs.estimators.runs import Run
from chibhs.model import catalogue
from chibhs.numerics import budget, importance
from chibhs.sampling import cost
from chibhs.sampling.moves import leaps
from chibhs.sampling.sweep import Sweep
from tests.oracles.gaussian import gaussian_log_evidence
from tests.oracles.paired import paired_design, paired_log_evidence
from tests.support import model_of, simulate

DATA = simulate(30, [0.8, 0.0])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["chib", "bridge"])
def test_the_error_is_honest_over_many_seeds(method):
    model, seeds = model_of("y ~ .", DATA), 40
    known = gaussian_log_evidence(model.design.matrix, model.observed.y)
    runs = [chibhs.evidence("y ~ .", DATA, method=method, seed=seed) for seed in range(seeds)]
    z = np.array([(run.log_evidence - known) / run.se for run in runs])
    assert abs(z.mean()) < 4 / np.sqrt(seeds)
    assert abs(z.std(ddof=1) - 1) < 4 / np.sqrt(2 * seeds)


def assert_covers(weights):
    """Each row is a run of independent weights, whose true mean is 1."""

    class Independent(Run):
        _record_sweep = None

    run = Independent(weights.shape[1], 0.0)
    errors = np.sqrt([run.variance_of_mean(row[None] / row.mean() - 1)[0] for row in weights])
    missed = np.mean(np.abs(np.log(weights.mean(axis=1))) > 1.96 * errors)
    assert missed < 0.05 + 4 * np.sqrt(0.05 * 0.95 / len(weights))


def test_the_error_allows_for_a_region_that_a_run_may_miss():
    """The weights are nearly equal, but for one in 200 that is zero. One run in seven draws none of those."""
    rng, shape = np.random.default_rng(1), (1000, 400)
    assert_covers((rng.random(shape) > 0.005) * rng.lognormal(-5e-7, 1e-3, shape) / 0.995)


def test_the_error_allows_for_excursions_that_a_run_has_had_too_few_of():
    """With these skewed weights, the observed variance alone covers 89%."""
    assert_covers(np.random.default_rng(1).lognormal(-(1.5**2) / 2, 1.5, (6000, 200)))


def test_a_ratio_of_two_normal_constants():
    rng, count = np.random.default_rng(1), 4000

    def log_weight(x):
        return 3.0 + stats.norm.logpdf(x, 1, 0.7) - stats.norm.logpdf(x)

    link = importance.two_sided(log_weight(rng.normal(size=count)), log_weight(rng.normal(1, 0.7, count)), 1.0)
    assert abs(link.log_value - 3) < 4 * np.sqrt((link.lower.var() + link.upper.var()) / count)


def test_the_textbook_form_fails_with_many_predictors_and_says_so():
    X, y = paired_design(100, 40, 1)
    found = chibhs.evidence(X, y, method="textbook", seed=1)
    assert found.log_evidence > paired_log_evidence(X, y) + 1
    assert (found.method, found.reliable) == ("textbook", False)
    assert "method='chib'" in found.warnings[0]


@pytest.mark.parametrize("method", ["chib", "bridge"])
def test_the_cap_on_work_gives_the_same_estimate_so_far_with_a_warning(method, monkeypatch):
    monkeypatch.setattr(budget, "WORK_CAP", 0.2)
    first, second = (chibhs.evidence("y ~ .", DATA, method=method, target_se=1e-5, seed=1) for _ in range(2))
    assert (first.log_evidence, first.se) == (second.log_evidence, second.se)
    assert "cap on work" in first.warnings[-1]


@pytest.mark.parametrize("method", ["chib", "bridge"])
def test_next_to_no_time_gives_an_unreliable_estimate(method):
    found = chibhs.evidence(*paired_design(100, 60, 1), method=method, max_seconds=1e-6, seed=1)
    assert np.isfinite(found.log_evidence)
    assert not found.reliable
    assert "max_seconds" in found.warnings[-1]


def test_chains_that_do_not_move_are_unreliable(monkeypatch):
    moving = Sweep.__call__

    def stuck(self, rng, state):
        step = moving(self, rng, state)
        return step.with_state(step.state.replace(global_variance=state.global_variance))

    monkeypatch.setattr(Sweep, "__call__", stuck)
    monkeypatch.setattr(leaps, "accept", lambda rng, log_ratio: np.zeros(len(log_ratio), dtype=bool))
    monkeypatch.setattr(budget, "WORK_CAP", 0.3)
    found = chibhs.evidence("y ~ .", DATA, seed=1)
    assert not found.reliable
    assert "disagree about tau" in found.warnings[0]


def test_verification_catches_a_wrong_constant(monkeypatch):
    assert chibhs.evidence("y ~ .", DATA, verify=True, seed=1).reliable
    prior = blocks.Block.log_prior.fget
    monkeypatch.setattr(blocks.Block, "log_prior", property(lambda block: prior(block) + 0.3))
    found = chibhs.evidence("y ~ .", DATA, verify=True, seed=1)
    assert not found.reliable
    assert "chib and bridge disagree" in found.warnings[0]


def test_an_unreliable_check_verifies_nothing():
    found = reconcile(Estimate(-5, 0.05, "chib"), Estimate(-9, 1.0, "bridge", False, ("Poor overlap.",)))
    assert "verifies nothing" in found.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "correlation", "options", "method"),
    [
        ((50, 2), 0.0, {}, "chib"),
        ((200, 40), 0.0, {}, "chib"),
        ((50, 2), 0.0, {"prior": "ridge", "likelihood": "laplace"}, "chib"),
        ((60, 80), 0.5, {}, "bridge"),
        ((20, 120), 0.0, {}, "bridge"),
        ((50, 40), 0.0, {"prior": "ridge"}, "exact"),
        ((50, 2), 0.0, {"prior": "zellner_siow"}, "exact"),
    ],
)
def test_the_automatic_method_follows_the_work_and_gives_that_methods_digits(shape, correlation, options, method):
    data = simulate(shape[0], np.arange(shape[1]) < 2, correlation=correlation)
    automatic, named = (chibhs.evidence("y ~ .", data, method=way, seed=1, **options) for way in ("auto", method))
    assert (automatic.method, automatic.log_evidence, automatic.se) == (method, named.log_evidence, named.se)


def test_exact_is_refused_where_there_is_none():
    with pytest.raises(chibhs.ModelError, match="no exact evidence for the horseshoe"):
        chibhs.evidence("y ~ .", DATA, method="exact")


def test_a_job_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_LIMIT_BYTES", 1000)
    with pytest.raises(chibhs.LimitError, match=r"30 rows and 2 columns, needs about .* GB"):
        chibhs.evidence("y ~ .", DATA)


@pytest.mark.parametrize("layer", ["sampling", "estimators"])
def test_the_engine_names_no_prior_or_likelihood(layer):
    names = {word for kind in (*catalogue.PRIORS, *catalogue.LIKELIHOODS) for word in (kind.__name__, f'"{kind.name}"')}
    paths = list((Path(chibhs.__file__).parent / layer).rglob("*.py"))
    sources = [re.sub(r'(?s)""".*?"""|#[^\n]*', "", path.read_text("utf-8")) for path in paths]
    assert paths
    # "g" is also the name of a g-prior's parameter, and "beta" that of the slopes' draws.
    assert not (names - {'"g"', '"beta"'}) & set(re.findall(r'"[\w+]+"|\w+', " ".join(sources)))


def test_the_plan_and_the_run_agree_when_a_block_size_is_given():
    model, options = model_of("y ~ x0 + (1 | g)", DATA.assign(g=np.arange(len(DATA)) % 5)), RunOptions(1)
    assert Plan(model, options).run().method == "qmc"
    plan = Plan(model, replace(options, block_size=1))
    assert plan.run().method == "chib"
    assert plan.cost() == Plan(model, RunOptions(1, method="chib")).cost() != Plan(model, RunOptions(1)).cost()
