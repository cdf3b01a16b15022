"""Posteriors with a second mode that chains do not find unaided, against answers that use no chain."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import chibhs
from chibhs.estimators import runs
from chibhs.numerics.diagnostics import effective_sample_size, pareto_k
from chibhs.sampling import warm_up
from chibhs.sampling.moves import leaps
from chibhs.sampling.sweep import Sweep
from tests.oracles.gaussian import conjugate_log_evidence
from tests.oracles.hard import GAUSSIAN, Design, Spec, design, unit
from tests.oracles.scales import _eliminate, scale_grid
from tests.support import assert_within_error, simulate

HORSESHOE, STUDENT = Spec("horseshoe", {}), Spec("student_t", {"df": 5})
SLOPE_SD = 500.0


def collinear(gap=1e-3, z=8.2):
    """Only the difference of the first two columns matters, about as much as it costs."""
    basis = np.linalg.qr(unit(np.random.default_rng(0).normal(size=(100, 4))))[0]
    X = np.column_stack([basis[:, 0], basis[:, 0] + gap * basis[:, 1], basis[:, 2]])
    return Design(X, z * basis[:, 1] + 10 * basis[:, 3], HORSESHOE, GAUSSIAN)


def leverage(prior=HORSESHOE, slope=1.4):
    """The first row's predictor was typed as 99."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2))
    y = slope * X[:, 0] + rng.standard_t(5, 60)
    X[0, 0] = 99.0
    return Design(X, y, prior, STUDENT)


def assert_share(is_there, expected, chains):
    assert 0.1 < expected < 0.9
    size = effective_sample_size(is_there.reshape(chains, -1).T.astype(float))
    assert size > 200
    assert abs(is_there.mean() - expected) < 4 * np.sqrt(expected * (1 - expected) / size) + 0.005


def test_a_fit_gives_a_collinear_mode_its_mass_and_names_its_columns():
    case = collinear()
    X, y = unit(case.X), case.y - case.y.mean()
    nodes, log_mass = scale_grid(X, 100.0, "horseshoe", 1.0, None, 1.0)
    log_determinant, squares = _eliminate(X, y, nodes)
    posterior = softmax(conjugate_log_evidence(len(y), squares, "jeffreys") - log_determinant / 2 + log_mass)
    found = chibhs.fit(case.formula, case.data, seed=1)
    scales = found.draws["tau"][:, None] * found.draws["lambda"]
    assert found.reliable
    assert_share(
        (scales[:, :2] > 100).all(axis=1), posterior[nodes > np.log(100)][:, nodes > np.log(100)].sum(), found.chains
    )
    assert "'x0' and 'x1' are nearly collinear, and their difference matters" in found.notes[0]


@pytest.mark.slow
def test_a_fit_gives_the_mode_that_ignores_an_outlier_its_mass_and_names_the_row():
    case = leverage(Spec("normal", {"sd": SLOPE_SD}), 1.0)
    case = Design(case.X[:, :1], case.y, case.prior, case.likelihood)
    x, length = case.X[:, 0], np.linalg.norm(case.X - case.X.mean())
    # A grid in the slope, which is finest where the first row pins it; in the line's height at 0; and in log sigma.
    steps = np.linspace(-6, 6, 241)
    slopes, heights, sigmas = 0.01 * np.sinh(steps), np.linspace(-1.5, 1.5, 41), np.geomspace(0.5, 2.5, 31)
    errors = case.y - slopes[:, None, None, None] * x - heights[:, None, None]
    log_mass = logsumexp(stats.t.logpdf(errors, 5, scale=sigmas[:, None]).sum(axis=-1), axis=(1, 2))
    posterior = softmax(log_mass + stats.norm.logpdf(slopes * length, 0, SLOPE_SD) + np.log(np.cosh(steps)))
    found = chibhs.fit(case.formula, case.data, seed=1, **case.options)
    assert found.reliable
    assert_share(found.draws["beta"][:, 0] > 0.25, posterior[slopes > 0.25].sum(), found.chains)
    assert "treats row 1 as an outlier in a mode that holds about" in found.notes[0]


@cache
def known_inclusion(make):
    """Under the uniform prior on subsets."""
    case = make()
    subsets = np.array(list(product((False, True), repeat=case.X.shape[1])))
    answers = [Design(case.X[:, held], case.y, case.prior, case.likelihood).answer() for held in subsets[1:]]
    null = chibhs.evidence("y ~ 1", case.data, target_se=0.003, seed=1, **case.options).log_evidence
    return softmax([null, *(answer.log_evidence for answer in answers)]) @ subsets


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["enumeration", "chain"])
@pytest.mark.parametrize("make", [collinear, leverage])
def test_a_search_weighs_both_modes(make, strategy):
    case = make()
    found = chibhs.search(
        case.formula, case.data, strategy=strategy, model_prior="uniform", jobs=1, seed=1, **case.options
    )
    assert found.reliable, found.warnings
    assert (np.abs(found.inclusion - known_inclusion(make)) < 4 * found.inclusion_se + 0.002).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["chib", "bridge"])
@pytest.mark.parametrize("make", [collinear, leverage])
def test_both_estimators_weigh_both_modes(make, method):
    case = make()
    found = chibhs.evidence(case.formula, case.data, method=method, seed=1, **case.options)
    assert_within_error(found, *case.answer())
    assert len(found.notes) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "index"), [*(("glm_leverage", index) for index in (2, 6, 17, 21)), ("dependent", 18), ("bad_rows", 13)]
)
def test_a_mode_is_weighed_though_a_climb_from_the_chains_reaches_it(kind, index):
    """No valley lies on the climb's way, but the sampler's steps are too short to take it."""
    case = design(kind, index)
    found, answer = chibhs.evidence(case.formula, case.data, seed=index, **case.options), case.answer()
    assert found.reliable
    assert abs(found.log_evidence - answer.log_evidence) < 4 * np.hypot(found.se, answer.se)


def test_an_ordinary_model_has_no_note():
    assert not chibhs.evidence(
        "y ~ .", simulate(60, [1, 0, 0.5], correlation=0.8), likelihood="student_t", seed=1
    ).notes


@pytest.mark.parametrize("method", ["chib", "bridge"])
def test_chains_that_lose_a_mode_fall_below_the_bound(method, monkeypatch):
    share_out = warm_up._share_out

    def keeping_the_ordinary_chains(rng, problem, tuning, state, *others):
        tuning.lower_bound = share_out(rng, problem, tuning.anew(), state, *others)[1].lower_bound
        return state, tuning

    monkeypatch.setattr(warm_up, "_share_out", keeping_the_ordinary_chains)
    case = leverage(slope=5.0)
    with pytest.warns(chibhs.UnreliableWarning, match="below a lower bound"):
        assert not chibhs.evidence(case.formula, case.data, method=method, seed=1, **case.options).reliable


@pytest.mark.slow
def test_stuck_chains_are_given_up_long_before_the_cap(monkeypatch):
    moving, spent = Sweep.__call__, []
    monkeypatch.setattr(runs.Budget, "expect", lambda self, work: spent.append(self.fraction_used))

    def stuck(self, rng, state):
        step = moving(self, rng, state)
        return step.with_state(step.state.replace(global_variance=state.global_variance))

    monkeypatch.setattr(Sweep, "__call__", stuck)
    monkeypatch.setattr(leaps, "accept", lambda rng, log_ratio: np.zeros(len(log_ratio), dtype=bool))
    with pytest.warns(chibhs.UnreliableWarning, match="chains disagree"):
        found = chibhs.evidence("y ~ .", simulate(30, [0.8, 0.0]), seed=1)
    assert max(spent) < 0.03
    assert not any("cap on work" in warning for warning in found.warnings)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_the_pareto_k_finds_a_known_tail(shape):
    rng = np.random.default_rng(1)
    found = [pareto_k(stats.genpareto.rvs(shape, size=10_000, random_state=rng)) for _ in range(50)]
    # The estimate is pulled towards 1/2 by ten imagined values, beside the 300 of the tail.
    assert abs(np.mean(found) - (300 * shape + 5) / 310) < 4 * stats.sem(found)
