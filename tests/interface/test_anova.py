"""`anova` is the search that it says it is, leads with its effects, and advises on its formula."""

import json
import shlex
from itertools import product

import numpy as np
import pandas as pd
import pytest

import chibhs
from chibhs.api import presets
from chibhs.data.build import build_designs
from chibhs.data.examples.simulate_recall import simulate
from chibhs.selection.designed.advice import advice
from tests.reports.views import page_rows, words


@pytest.fixture(scope="module")
def trials():
    """Eight subjects in two arms, each seen twice in every cell of a by b."""
    frame = pd.DataFrame(product(range(8), "pq", "uv", (0, 1)), columns=["id", "a", "b", "again"])
    rng = np.random.default_rng(3)
    y = 1.5 * (frame["b"] == "v") + rng.normal(size=8)[frame["id"]] + rng.normal(size=len(frame))
    arm, dose = np.where(frame["id"] < 4, "x", "z"), frame["id"] % 4
    return frame.assign(y=y, arm=arm, dose=dose, age=20 + frame["id"] + rng.uniform(size=len(frame)))


@pytest.fixture(scope="module")
def found(trials):
    return chibhs.anova("y ~ a * b + (1 | id)", trials, seed=1, jobs=1)


def notes(formula, data):
    return advice(build_designs([formula], data)[0], chibhs.Gaussian())


def test_it_is_a_uniform_search_with_heredity_under_jzs(found, trials):
    plain = chibhs.search("y ~ a * b + (1 | id)", trials, prior="jzs", model_prior="uniform", seed=1, jobs=1)
    assert type(found) is chibhs.Search
    assert found.terms.equals(plain.terms)
    assert list(found.to_frame()["prior_probability"]) == pytest.approx([0.2] * 5)


def test_the_effects_come_first_by_their_matched_factors(found, tmp_path):
    factors = found.terms["matched_log_bayes_factor"].sort_values(ascending=False)
    lines = repr(found).splitlines()
    assert lines[:3] == ["Bayesian ANOVA: y ~ a * b + (1 | id)", "", "Effects"]
    assert [line.split()[0] for line in lines[5:8]] == list(factors.index)
    assert "very strong for" in lines[5]
    header, *rows = page_rows(found._record, "Table 1. Effects")
    assert header == ["Effect", "BF", "Log BF", "Evidence", "Probability"]
    assert [float(row[2].split()[0]) for row in rows] == pytest.approx(list(factors), abs=0.05)
    loaded = chibhs.load(found.save(tmp_path / "anova.json"))
    assert (loaded._record, repr(loaded)) == (found._record, repr(found))
    assert "(a + b + a:b || id)" in words(loaded.report(tmp_path / "anova.html").read_text("utf-8"))


@pytest.mark.parametrize(
    ("formula", "better"),
    [
        ("y ~ a * b + (1|id)", "y ~ a * b + (a + b + a:b || id)"),
        ("y ~ arm * a + (1 | id)", "y ~ arm * a + (a || id)"),
        ("y ~ a + b + (a || id)", "y ~ a + b + (a || id) + (0 + b || id)"),
        ("y ~ a + b + (1 | id/a)", "y ~ a + b + (1 | id/a) + (0 + b || id)"),
        ("y ~ age + (1 | id) where age > 0", "y ~ age + (age || id) where age > 0"),
        ("y ~ a + (1 | id) + (1 | again)", "y ~ a + (a || id) + (a || again)"),
        ("y ~ dose * arm + (1 | id)", "y ~ C(dose) * arm + (1 | id)"),
        ("y ~ (dose + a)^2 + log(dose + age)", "y ~ (C(dose) + a)^2 + log(dose + age)"),
        ("y ~ again + (again || id)", "y ~ C(again) + (C(again) || id)"),
        ("y ~ . - id - again - age", "y ~ a + b + arm + C(dose)"),
    ],
)
def test_a_note_gives_a_formula_that_needs_no_note(trials, formula, better):
    (note,) = notes(formula, trials)
    assert note.endswith(f" use: {better}")
    assert notes(better, trials) == []


def test_a_slope_that_is_the_noise_is_not_urged(trials):
    means = trials[trials["again"] == 0]
    assert notes("y ~ a * b + (1 | id)", means)[0].endswith("use: y ~ a * b + (a + b || id)")
    assert notes("y ~ a * b + (a + b || id)", means) == []
    (note,) = notes("y ~ a + (1 | id)", means[means["b"] == "u"])
    assert "is not needed" in note


def test_the_recorded_call_and_command_give_it_again(run, trials):
    options = {"prior": chibhs.JZS(fixed=1), "always": "a", "term_priors": {"a": "cauchy(scale=2)"}, "weights": "age"}
    first = chibhs.anova("y ~ a + b", trials, jobs=1, **options)
    assert first.to_dict()["models"][0]["prior"] == "jzs(fixed=1)"
    assert eval(first.command, {"chibhs": chibhs, "data": trials})._record == first._record
    trials.to_csv("trials.csv", index=False)
    flags = ["--term-prior", "a=flat", "--weights", "age", "--jobs", "1", "--json", "--out", "anova.json"]
    printed = run("anova", "trials.csv", "y ~ a + b", *flags).json()
    assert printed["always"] == ["a"]
    assert run(*shlex.split(chibhs.load("anova.json").command)[1:]).json() == printed


@pytest.mark.parametrize("call", ["anova", "ttest"])
def test_an_unreliable_result_warns_once(trials, call):
    with pytest.warns(chibhs.UnreliableWarning) as heard:
        result = getattr(chibhs, call)("y ~ b", trials, method="chib", max_seconds=1e-4, seed=1, jobs=1)
    assert [warning.filename for warning in heard] == [__file__]
    assert "(unreliable)" in repr(result).splitlines()[0]


def test_the_example_is_what_its_recipe_makes():
    pd.testing.assert_frame_equal(chibhs.example("recall"), simulate())


def test_a_note_says_when_the_default_prior_hides_small_slopes():
    formula, data = "log(rt) ~ conflict + (conflict || patient)", chibhs.example("decisions")
    default, remedy = (chibhs.anova(formula, data, groups=each, seed=1) for each in (None, "half_cauchy(scale=1)"))
    assert "groups='half_cauchy(scale=1)'" in default.notes[-1]
    assert not remedy.notes
    assert default.terms["matched_log_bayes_factor"].iloc[0] < 0 < 3 < remedy.terms["matched_log_bayes_factor"].iloc[0]
    assert not chibhs.anova("score ~ delay + (delay || subject)", chibhs.example("recall"), seed=1).notes


@pytest.mark.parametrize(
    ("trouble", "cause", "status"),
    [(KeyboardInterrupt(), "It was interrupted.", 130), (chibhs.LimitError("It is too large."), "It is too large.", 0)],
)
def test_the_effects_outlast_trouble_in_the_check_of_the_group_prior(run, monkeypatch, trouble, cause, status):
    def stop(*arguments, **options):
        raise trouble

    command = ("anova", "example:recall", "score ~ delay + (delay || subject)", "--seed", 1, "--json")
    whole = json.loads(run(*command).out)
    monkeypatch.setattr(presets, "evidence", stop)
    done = run(*command)
    printed = json.loads(done.out)
    assert (done.status, printed["matched_log_bayes_factor"]) == (status, whole["matched_log_bayes_factor"])
    assert printed["notes"] == [f"There is no check of the prior on the random effects. {cause}"]
