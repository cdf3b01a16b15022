import math
from dataclasses import replace

import numpy as np
import pytest

from chibhs.errors import ModelError
from chibhs.estimators.estimate import estimate
from chibhs.sampling.posterior.prediction import Mixture, predict
from chibhs.selection.averaging import draw_mixture, thin_weights
from chibhs.selection.compare import compare_models
from chibhs.selection.running.runner import Execution
from chibhs.selection.sensitivity import rescaled, run_sensitivity
from tests.selection.support import QUICK, data, models


def g_log_bayes_factor(frame, g):
    """Of y ~ a against the intercept alone."""
    n, r_squared = len(frame), frame["y"].corr(frame["a"]) ** 2
    return (n - 2) / 2 * np.log1p(g) - (n - 1) / 2 * np.log1p(g * (1 - r_squared))


def test_a_row_is_the_evidence_of_its_model_alone_wherever_it_stands():
    listed = models(["y ~ a", "y ~ a + b + c", "y ~ ."])
    table = compare_models(listed, QUICK, Execution())
    found = {row.position: row.estimate for row in table.rows}
    assert found[0] == estimate(listed[0], QUICK)
    assert found[1] == found[2] == estimate(listed[2], QUICK)


def test_prior_weights_are_scaled_with_a_note_and_notes_do_not_repeat():
    frame = data()
    frame.loc[0, "a"] = np.nan
    table = compare_models(models(["y ~ a", "y ~ 1"], "g", frame), QUICK, Execution(), np.array([1, 3]))
    odds = math.exp(g_log_bayes_factor(frame.dropna(), 39)) / 3
    assert {row.position: row.probability for row in table.rows}[0] == pytest.approx(odds / (1 + odds))
    assert len(table.notes) == 2
    assert "summed to 4" in table.notes[1]


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ([1], "2 in all, not 1"),
        ([-1, 2], "negative"),
        ([0, 0], "sum to 0"),
        ([math.nan, 1], "finite"),
        (["a", 1], "finite"),
        (0.5, "list of numbers"),
        ({0: 0.5, 1: 0.5}, "list of numbers"),
    ],
)
def test_bad_prior_probabilities_are_refused(priors, message):
    with pytest.raises(ModelError, match=message):
        compare_models(models(["y ~ a", "y ~ b"], "g"), QUICK, Execution(), priors)


def test_models_that_cannot_be_compared_are_refused():
    with pytest.raises(ModelError, match="cannot be compared"):
        compare_models(models(["y ~ a", "b ~ a"]), QUICK, Execution())
    with pytest.raises(ModelError, match="no models"):
        compare_models([], QUICK, Execution())


def test_one_failure_is_a_row_and_all_failures_are_an_error():
    exactly = replace(QUICK, method="exact")
    table = compare_models(models(["y ~ a", "y ~ 1"]), exactly, Execution())
    assert "no exact evidence" in table.rows[1].failure
    with pytest.raises(ModelError, match=r"No model could be estimated.*no exact evidence"):
        compare_models(models(["y ~ a", "y ~ b"]), exactly, Execution())


def test_the_mixture_mean_is_the_weighted_mean_of_closed_forms():
    frame, g, weights = data(), 4, {"a": 0.7, "b": 0.3}
    one, two = models(["y ~ a", "y ~ b"], f"g(g={g})")
    parts = draw_mixture([(two, 3), (one, 3.5), (one, 3.5)], seed=1)
    assert [(draws.count, weight) for draws, weight in parts] == [(2800, 0.7), (1200, 0.3)]
    centred = frame - frame.mean()
    expected = frame["y"].mean() + sum(
        weight * g / (1 + g) * centred[x] * (centred[x] @ centred["y"]) / (centred[x] @ centred[x])
        for x, weight in weights.items()
    )
    found = predict(Mixture.of(parts), frame, seed=1)
    se = (found["upper"] - found["lower"]) / 3.92 / math.sqrt(4000)
    assert np.all(np.abs(found["mean"] - expected) < 4 * se)


def test_many_small_models_keep_their_share():
    weights, repeats = np.concatenate([[0.4], np.linspace(0, 1, 3000) * 0.6 / 1500]), 400
    rng = np.random.default_rng(1)
    thinned = np.array([thin_weights(rng, weights, 0.005) for _ in range(repeats)])
    assert thinned[:, 0] == pytest.approx(0.4)
    assert (thinned > 0).sum(axis=1).max() <= 122
    value = np.sin(np.arange(len(weights)) ** 2)
    means = thinned @ value
    assert abs(means.mean() - weights @ value) < 4 * means.std() / math.sqrt(repeats)


def test_negligible_models_are_skipped_and_no_weight_is_refused():
    one, two = models(["y ~ a", "y ~ b"], "g")
    assert [(d.model, weight) for d, weight in draw_mixture([(one, 1e-9), (two, 1)], seed=1)] == [(two, 1)]
    with pytest.raises(ModelError, match="nothing to average"):
        draw_mixture([(one, 0)], seed=1)


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        ("horseshoe", "horseshoe(scale=0.1)"),
        ("horseshoe+(scale=0.1)", "horseshoe+(scale=0.01)"),
        ("lasso(tau=3)", "lasso(tau=0.3)"),
        ("normal(mean=1, sd=2)", "normal(mean=1, sd=0.2)"),
        ("g", "g(g=0.4)"),
        ("g(g=100)", "g(g=1)"),
        ("hyper_g", "hyper_g"),
    ],
)
def test_each_prior_is_rescaled(prior, expected):
    assert str(rescaled(models(["y ~ a"], prior)[0], 0.1).prior) == expected


@pytest.mark.parametrize(("slope", "changes"), [(0.5, True), (2, False)])
def test_sensitivity_follows_the_closed_form_against_the_intercept(slope, changes):
    frame = data(slope)
    found = run_sensitivity(models(["y ~ a"], "g", frame), QUICK, Execution(), [1e5, 1, 0.01, 1])
    assert found.multipliers == (0.01, 1, 1e5)
    expected = g_log_bayes_factor(frame, 40 * np.array(found.multipliers) ** 2)
    for table, log_factor in zip(found.tables, expected, strict=True):
        full, null = (row.estimate.log_evidence for row in sorted(table.rows, key=lambda row: row.position))
        assert full - null == pytest.approx(log_factor)
    assert found.winners == tuple(int(value < 0) for value in expected)
    assert found.winner_changes is changes
    assert found.conclusion.startswith("The winner changes" if changes else "The winner does not change")


def test_monte_carlo_noise_is_not_a_change_of_winner():
    same = models(["y ~ a + b", "y ~ b + a"], "normal(sd=1)")
    found = run_sensitivity(same, QUICK, Execution())
    assert (found.multipliers[0], found.multipliers[4], found.multipliers[-1]) == (0.01, 1, 100)
    assert not found.winner_changes
    assert "tied" in found.conclusion


def test_a_prior_without_a_scale_is_said_to_have_none():
    found = run_sensitivity(models(["y ~ a", "y ~ b"], "zellner_siow"), QUICK, Execution())
    (note,) = found.notes
    assert note.startswith("The zellner_siow prior has no scale")
    assert note.endswith("the g and jzs priors have one.")
    assert note in found.conclusion
    assert "nothing was tested" in found.conclusion


@pytest.mark.parametrize(
    ("formula", "multipliers", "message"),
    [("y ~ a", [], "no multipliers"), ("y ~ a", [0, 1], "positive"), ("y ~ 1", None, "no slopes")],
)
def test_a_sensitivity_with_nothing_to_vary_is_refused(formula, multipliers, message):
    with pytest.raises(ModelError, match=message):
        run_sensitivity(models([formula]), QUICK, Execution(), multipliers)
