"""A search's study of sensitivity is a search at each scale."""

import json
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import betaln, softmax

import chibhs
from chibhs.errors import NumericalError
from chibhs.selection import search_sensitivity
from tests.reports.views import page_rows, printed

N, NAMES = 50, list("abcdefg")
RUN = {"sensitivity": True, "seed": 1, "jobs": 1}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(N, len(NAMES))), columns=NAMES)
    return frame.assign(y=frame.a + 0.5 * (frame.b + frame.c) + rng.normal(size=N))


@pytest.fixture(scope="module")
def found(data):
    return chibhs.search("y ~ .", data, prior="g", **RUN)


def by_brute_force(data, g):
    """The best formula, and the inclusion probabilities."""
    subsets = [terms for size in range(len(NAMES) + 1) for terms in combinations(NAMES, size)]
    centred, logs = data - data.mean(), []
    for terms in subsets:
        columns, k = centred[list(terms)].to_numpy(), len(terms)
        left = np.sum((centred.y - columns @ np.linalg.lstsq(columns, centred.y)[0]) ** 2) / np.sum(centred.y**2)
        logs.append((N - 1 - k) / 2 * np.log1p(g) - (N - 1) / 2 * np.log1p(g * left) + betaln(1 + k, 8 - k))
    inclusion = softmax(logs) @ [[name in terms for name in NAMES] for terms in subsets]
    return f"y ~ {' + '.join(subsets[np.argmax(logs)]) or 1}", inclusion


@pytest.mark.slow
def test_each_scale_has_the_winner_and_the_inclusion_of_the_whole_space(data, found):
    study = found.sensitivity
    best = study.to_frame().query("rank == 0").set_index("multiplier").formula
    for multiplier in study.multipliers:
        winner, inclusion = by_brute_force(data, N * multiplier**2)
        assert best[multiplier] == winner
        assert f"{winner} is best" in study.conclusion
        assert study.inclusion[multiplier].tolist() == pytest.approx(inclusion)
    assert set(best) - set(found.to_frame().formula[:5])
    assert study.winner_changes
    assert "crosses one half for" in study.conclusion
    pd.testing.assert_frame_equal(study.terms.loc[1.0], found.terms)


@pytest.mark.slow
def test_the_inclusion_reaches_every_output(found, tmp_path):
    loaded = chibhs.load(found.save(tmp_path / "search.json"))
    chances = found.sensitivity.inclusion
    assert loaded.sensitivity.inclusion.equals(chances)
    assert json.loads(json.dumps(loaded.to_dict()))["sensitivity"]["inclusion"]["d"] == chances.loc["d"].tolist()
    header, *rows = page_rows(loaded._record, "Inclusion probability at each", loaded._sensitivity)
    assert list(map(float, header[1:])) == found.sensitivity.multipliers
    (row,) = (row for row in rows if row[0] == "d")
    assert [float(text.strip("<>")) for text in row[1:]] == pytest.approx(chances.loc["d"].tolist(), abs=0.01)
    assert " ".join(row) in printed(loaded._record, loaded._sensitivity)


@pytest.mark.slow
def test_an_anova_shows_its_matched_factors_at_each_scale(data):
    frame = data.assign(f=np.where(data.a > 0, "u", "v"), h=np.where(data.b > 0, "u", "v"))
    found, narrow = chibhs.anova("y ~ f * h", frame, **RUN), chibhs.anova("y ~ f * h", frame, prior="jzs(0.05)", seed=2)
    factors, errors = "matched_log_bayes_factor", "matched_log_bayes_factor_se"
    scaled = found.sensitivity.terms.loc[0.1]
    gaps = (scaled[factors] - narrow.terms[factors]).abs()
    assert (gaps <= 4 * np.hypot(scaled[errors], narrow.terms[errors]) + 1e-6).all()
    assert "Matched log BF at each multiple of the scale" in repr(found)


def test_families_and_limits_carry_over(data):
    options = {"always": "g", "max_terms": 3, "top": 1, "model_prior": "uniform", "seed": 1}
    study = chibhs.search("y ~ .", data, priors=["g", "hyper_g"], sensitivity=True, **options).sensitivity
    wide = chibhs.search("y ~ .", data, priors=[f"g({100 * N})", "hyper_g"], **options)
    assert study.inclusion[10].tolist() == pytest.approx(wide.inclusion.tolist())
    assert "The hyper_g prior has no scale" in study.conclusion


def test_a_prior_with_no_scale_is_not_searched_again_and_one_with_a_scale_is_named(data, monkeypatch):
    monkeypatch.delattr(search_sensitivity, "run_search")
    text = " ".join(repr(chibhs.search("y ~ .", data, prior="zellner_siow", **RUN)).split())
    assert "nothing was tested" in text
    assert "The zellner_siow prior has no scale, so it is the same at every multiplier; the g and jzs priors" in text


def stopping_at_the_third(monkeypatch, stop):
    run_search, calls = search_sensitivity.run_search, iter(range(9))

    def run(*arguments):
        found = run_search(*arguments)
        return stop(found) if next(calls) == 2 else found

    monkeypatch.setattr(search_sensitivity, "run_search", run)


def raising(error):
    def stop(found):
        raise error

    return stop


def with_table(**changes):
    return lambda found: replace(found, record=replace(found.record, table=replace(found.record.table, **changes)))


@pytest.mark.parametrize("stop", [raising(KeyboardInterrupt), with_table(interrupted=True)])
def test_ctrl_c_keeps_the_searches_that_were_finished(data, found, monkeypatch, stop, tmp_path):
    stopping_at_the_third(monkeypatch, stop)
    study = chibhs.load(chibhs.search("y ~ .", data, prior="g", **RUN).save(tmp_path / "a.json")).sensitivity
    assert study.interrupted
    assert study.inclusion.equals(found.sensitivity.inclusion[[0.01, 0.03, 1]])
    assert "Some scales were not searched" in study.conclusion


def test_a_search_that_fails_is_left_out_and_it_says_so(data, monkeypatch):
    stopping_at_the_third(monkeypatch, raising(NumericalError("It overflowed.")))
    study = chibhs.search("y ~ .", data, prior="g", **RUN).sensitivity
    assert study.multipliers == [0.01, 0.03, 0.3, 1, 3, 10, 30, 100]
    assert study.warnings == ["The search at 0.1 times the scale failed, and is left out. It overflowed."]


def test_an_unreliable_search_makes_the_study_unreliable(data, monkeypatch):
    stopping_at_the_third(monkeypatch, with_table(reliable=False, warnings=("The chains disagree.",)))
    with pytest.warns(chibhs.UnreliableWarning, match="At 0.1 times the scale: The chains disagree"):
        assert "may be wrong" in chibhs.search("y ~ .", data, prior="g", **RUN).sensitivity.conclusion


def test_a_study_that_did_not_search_says_what_it_tried(found):
    study = chibhs.load(Path(__file__).parents[1] / "fixtures" / "saved" / "sensitivity-2.json")
    assert study.inclusion.empty
    assert "only 2 models: the search was not run again" in printed(found._record, study._record)
