import math
import pickle

import numpy as np
import pandas as pd
import pytest

import chibhs

FORMULAS = ["y ~ bmi + s5", "y ~ bmi + s5 + s4"]


def g_evidence(data, columns, g):
    """Zellner's closed form, with the flat intercept and Jeffreys noise."""
    y, x = data["y"] - data["y"].mean(), data[columns] - data[columns].mean()
    m, residual = len(y) - 1, np.linalg.lstsq(x, y)[1][0]
    null = math.lgamma(m / 2) - m / 2 * math.log(math.pi * (y @ y)) - math.log(len(y)) / 2
    return null + (m - len(columns)) / 2 * math.log1p(g) - m / 2 * math.log1p(g * residual / (y @ y))


def test_evidence_from_a_formula_and_from_arrays(data):
    x, y = data[["bmi", "s5"]], data["y"]
    found = [
        chibhs.evidence("y ~ bmi + s5", data, prior=chibhs.G(g=30)),
        chibhs.evidence(x, y, prior="g(g=30)", jobs=2, progress=False),
        chibhs.evidence(X=x.to_numpy(), y=y.to_list(), prior="g(g=30)"),
    ]
    for ev in found:
        assert ev.log_evidence == pytest.approx(g_evidence(data, ["bmi", "s5"], 30))
        assert (ev.se, ev.method, ev.reliable, ev.warnings, ev.n, ev.p) == (0, "exact", True, [], 442, 2)


@pytest.mark.parametrize("method", ["chib", "bridge", "exact", "textbook"])
def test_contributions_sum_to_the_evidence(data, method):
    ev = chibhs.evidence("y ~ bmi", data, prior="ridge", method=method, target_se=0.3, seed=1)
    assert ev.method == method
    assert ev.ordinates["contribution"].sum() == pytest.approx(ev.log_evidence, abs=1e-8)


def test_verification_is_side_by_side(results):
    ev = results["evidence"]
    assert ev.verification.loc[ev.method, "log_evidence"] == ev.log_evidence
    assert set(ev.verification.index) == {"chib", "bridge"}
    assert all(word in repr(ev) for word in ("chib", "bridge", "difference"))


def test_a_fresh_seed_is_reported_in_a_call_that_reproduces(data):
    first = chibhs.evidence("y ~ bmi", data, prior=chibhs.Lasso(scale=2), target_se=np.float64(0.3))
    again = eval(first.command, {"chibhs": chibhs, "data": data})
    assert (again.seed, again.log_evidence) == (first.seed, first.log_evidence)
    assert chibhs.evidence("y ~ 1", data).seed != first.seed


def test_prior_probabilities_follow_formulas_then_priors(data):
    table = chibhs.compare(FORMULAS, data, prior=["g(g=10)", "g(g=99)"], prior_probabilities=[0.1, 0.2, 0.3, 0.4])
    columns = (["bmi", "s5"], ["bmi", "s5", "s4"])
    logs = np.array([g_evidence(data, names, g) for names in columns for g in (10, 99)])
    weights = np.exp(logs - logs.max()) * [0.1, 0.2, 0.3, 0.4]
    frame = table.to_frame()
    assert frame.sort_values("position")["probability"].to_numpy() == pytest.approx(weights / weights.sum())
    assert frame["probability"].is_monotonic_decreasing


def test_a_bayes_factor_is_a_number_with_an_error(results):
    table = results["compare"]
    frame, factor = table.to_frame(), table.bayes_factor(0, 3)
    assert factor == pytest.approx(math.exp(frame["log_evidence"][0] - frame["log_evidence"][3]))
    assert factor.log_se == pytest.approx(math.hypot(frame["se"][0], frame["se"][3]))
    assert table.bayes_factor(3, 0).log == -factor.log
    assert pickle.loads(pickle.dumps(factor)).log == factor.log


def test_search_against_the_closed_form(data):
    found = chibhs.search(
        data[["bmi", "s6"]], data["y"], prior="g(g=50)", always="bmi", model_prior=chibhs.Bernoulli(0.2)
    )
    factor = math.exp(g_evidence(data, ["bmi", "s6"], 50) - g_evidence(data, ["bmi"], 50))
    expected = 0.2 * factor / (0.2 * factor + 0.8)
    assert found.inclusion.to_dict() == pytest.approx({"bmi": 1, "s6": expected})
    assert found.inclusion_bayes_factors["s6"] == pytest.approx(factor)
    assert found.size[2] == pytest.approx(expected)
    assert found.median_model == "y ~ bmi + s6"


def test_draws_are_flat_read_only_and_in_the_units_of_the_data(results, data):
    post = results["fit"]
    slopes = np.linalg.lstsq(data[["bmi", "s5"]].assign(one=1), data["y"])[0][:2]
    beta = post.draws["beta"]
    assert (beta.shape, post.draws["sigma"].shape, post.names) == ((1000, 2), (1000,), ["bmi", "s5"])
    assert np.all(np.abs(beta.mean(axis=0) - slopes) < 0.5 * beta.std(axis=0))
    assert post.summary(0.5).loc["bmi", "upper"] == pytest.approx(np.quantile(beta[:, 0], 0.75))
    assert post.summary().loc["s5", "lower"] == pytest.approx(np.quantile(beta[:, 1], 0.025))
    with pytest.raises(ValueError, match="read-only"):
        beta[0] = 0


def test_a_column_may_share_its_name_with_a_parameter(data):
    post = chibhs.fit("y ~ sigma", data.rename(columns={"bmi": "sigma"}), prior="g", draws=200, seed=1)
    assert list(post.summary().index) == ["Intercept", "sigma", "(sigma)"]


@pytest.mark.parametrize("kind", ["fit", "compare", "search"])
def test_predictions_keep_the_index_and_follow_the_data(results, data, kind):
    new = data.iloc[::-5]
    predicted = results[kind].predict(new, level=0.8)
    assert predicted.index.equals(new.index)
    covered = new["y"].between(predicted["predictive_lower"], predicted["predictive_upper"]).mean()
    assert abs(covered - 0.8) < 3.5 * math.sqrt(0.8 * 0.2 / len(new))
    assert np.corrcoef(predicted["mean"], new["y"])[0, 1] > 0.4


def test_notes_and_dropped_rows_reach_the_result(data):
    holed = data.assign(s4=data["s4"].mask(data.index == 6))
    table = chibhs.compare(FORMULAS, holed.to_dict("list"), prior="g")
    assert set(table.to_frame()["n"]) == {441}
    assert "'s4' (1)" in table.notes[0]
    assert "Note: Dropped 1 of 442" in repr(table)
    assert table._provenance.rows_dropped == (7,)


@pytest.mark.parametrize("call", ["evidence", "fit", "compare", "search"])
def test_sensitivity_can_be_added_to_any_result(data, call):
    result = getattr(chibhs, call)("y ~ bmi + s6", data, prior="g", sensitivity=True, seed=1)
    frame = result.sensitivity.to_frame().set_index(["multiplier", "formula"])
    expected = g_evidence(data, ["bmi", "s6"], 442 * 100)
    assert frame.loc[(10, "y ~ bmi + s6"), "log_evidence"] == pytest.approx(expected)
    assert result.to_dict()["sensitivity"]["conclusion"] == result.sensitivity.conclusion


def test_a_result_outlives_a_sensitivity_study_that_cannot_run(data):
    ev = chibhs.evidence("y ~ 1", data, sensitivity=True)
    assert ev.sensitivity is None
    assert "no slopes" in ev.notes[-1]


def test_progress_may_be_a_function(data):
    seen = []
    chibhs.fit("y ~ bmi", data, draws=40, seed=1, progress=seen.append)
    assert seen == sorted(seen)
    assert seen[-1] == 1


def test_results_are_immutable_and_can_be_pickled(result):
    for name in ("seed", "_record"):
        with pytest.raises(AttributeError):
            setattr(result, name, 2)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).to_frame(), result.to_frame())


@pytest.mark.parametrize(
    ("call", "formula", "options", "message"),
    [
        ("evidence", "y ~ bmi", {"target_es": 0.1}, "Did you mean 'target_se'"),
        ("fit", "y ~ bmi", {"standardise": "sd"}, "Did you mean 'standardize'"),
        ("search", "y ~ bmi", {"max_term": 1}, "Did you mean 'max_terms'"),
        ("compare", "y ~ bmi", {"priors": ["horshoe"]}, "Did you mean 'horseshoe'"),
        ("compare", "y ~ bmi", {"prior": "g", "priors": ["g"]}, "not both"),
        ("compare", "y ~ bmi", {"priors": []}, "empty"),
        ("compare", [], {}, "empty"),
        ("compare", np.ones((3, 2)), {}, "takes a formula"),
        ("compare", ["y ~ bmi", "log(y) ~ bmi"], {}, "cannot be compared"),
        ("evidence", FORMULAS, {}, "list of formulas to compare"),
        ("evidence", "y ~ bmi", {"verify": "no"}, "True or False"),
        ("evidence", "y ~ bmi", {"jobs": 0}, "jobs"),
        ("sensitivity", "y ~ bmi", {"multipliers": [0]}, "positive"),
    ],
)
def test_bad_options_are_refused(data, call, formula, options, message):
    with pytest.raises(chibhs.ChibhsError, match=message) as caught:
        getattr(chibhs, call)(formula, data, **options)
    assert isinstance(caught.value, ValueError)
