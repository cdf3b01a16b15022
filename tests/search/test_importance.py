"""The estimator of a search's listed models."""

import pytest

from chibhs.estimators import importance
from chibhs.estimators.base import Attempt
from chibhs.estimators.estimate import estimate
from chibhs.estimators.options import RunOptions
from tests.estimators.test_modes import collinear, leverage
from tests.oracles.gaussian import gaussian_log_evidence
from tests.oracles.glm import glm_log_evidence
from tests.oracles.hard import unit
from tests.support import assert_within_error, model_of, simulate


def one_sided(model, seed=1):
    return importance.Importance.run(Attempt(model, RunOptions(seed, target_se=0.01, method="importance"), None))


@pytest.mark.parametrize(
    ("kind", "prior", "likelihood"),
    [
        ("continuous", "horseshoe", "gaussian"),
        ("continuous", "lasso", "gaussian"),
        ("continuous", "ridge", "student_t"),
        ("binary", "horseshoe", "logistic"),
        ("count", "horseshoe+", "poisson"),
    ],
)
def test_it_matches_quadrature(kind, prior, likelihood):
    """A run may give up for the bridge, as many do where one term leaves tau a long tail."""
    data = simulate(80, [0.6, 0.0] if likelihood == "gaussian" else [0.5], kind)
    X, y = unit(data.drop(columns="y").to_numpy()), data["y"].to_numpy()
    known = (
        gaussian_log_evidence(X, y, prior) if likelihood == "gaussian" else glm_log_evidence(X, y, likelihood, prior)
    )
    model = model_of("y ~ .", data, prior, likelihood)
    answers = list(filter(None, (one_sided(model, seed) for seed in range(5))))
    assert answers
    for found in answers:
        assert found.se <= 0.01
        assert_within_error(found, known)


@pytest.mark.parametrize("make", [collinear, leverage])
def test_the_bridge_takes_over_where_there_is_another_mode(make):
    case = make()
    model = model_of(case.formula, case.data, **case.options)
    assert one_sided(model) is None
    assert_within_error(estimate(model, RunOptions(1, method="importance")), *case.answer())


def test_weights_with_a_heavy_tail_give_no_estimate(monkeypatch):
    draw = importance.Proposal.draw

    def with_a_tail(self, rng, like, whole=False):
        state, log_weights = draw(self, rng, like, whole)
        return state, log_weights + (0 if whole else rng.standard_exponential(like.chains))

    monkeypatch.setattr(importance.Proposal, "draw", with_a_tail)
    assert one_sided(model_of("y ~ .", simulate(80, [0.6, 0.0]))) is None
