"""`y ~ 0 + (1 | g)`, whose levels vary about 0: the null of a test against chance, or of a meta-analysis."""

import numpy as np
import pytest

import chibhs
from tests.data.tables import design
from tests.designs.study import STUDY, cases, check, oracle
from tests.designs.test_evidence import RESPONSES

RUN = {"seed": 1, "jobs": 1}


@pytest.mark.parametrize("right", ["0 + (1 | f)", "(1 | f) + 0", "(1 | f) - 1", "-1 + offset(z) + (x || f)"])
def test_the_ways_of_writing_it(right):
    found = design(f"y ~ {right}")
    assert (found.has_intercept, found.p, found.groups[0].name) == (False, 0, "1 | f")
    assert found.subset([]).formula.startswith("y ~ 0 + (1 | f)")


@pytest.mark.slow
@cases(
    ("y ~ 0 + (1 | site)", {"weights": "w", "methods": ("exact", "qmc", "chib", "bridge")}),
    ("far ~ 0 + (1 | site)", {"data": STUDY.assign(far=STUDY.y + 1000)}),
    ("y ~ 0 + (0 + x | site) + (1 | rater)", {"prior": "jzs", "noise": "inverse_gamma(shape=2, scale=3)"}),
    *((f"{response} ~ 0 + (1 | site)", options) for response, options in RESPONSES),
)
def test_the_evidence(formula, options):
    check(formula, **options)


@pytest.mark.slow
def test_its_rivals_need_a_proper_intercept():
    formulas, proper = ["y ~ 0 + (1 | site)", "y ~ (1 | site)", "y ~ 0"], {"intercept": "cauchy(scale=0.707)"}
    with pytest.raises(chibhs.ModelError, match="a model with no intercept lacks"):
        chibhs.compare(formulas, STUDY)
    table = chibhs.compare(formulas, STUDY, verify=True, **proper, **RUN)
    for row in table.to_frame().itertuples():
        expected = oracle(row.formula, **proper)
        assert row.log_evidence == pytest.approx(expected.log_evidence, abs=4 * np.hypot(row.se, expected.se) + 1e-3)
    assert np.isfinite(table.predict(STUDY)).all(axis=None)


@pytest.mark.slow
@cases(("y", {}), ("won", {"likelihood": "logistic"}), ("visits", {"likelihood": "poisson"}))
def test_the_fit_and_its_predictions(formula, options, tmp_path):
    null = f"{formula} ~ 0 + (1 | site)"
    found, expected = chibhs.fit(null, STUDY, **options, **RUN), oracle(null, **options)
    effects = found.group_effects()
    for site, effect in zip([2, 4, 7, 10, 31], effects.itertuples(), strict=True):
        mean, se = expected.mean(expected.values(f"(1 | site)[{site}]"))
        assert effect.mean == pytest.approx(mean, abs=4 * np.hypot(se, effect.sd / np.sqrt(effect.ess)))
    loaded = chibhs.load(found.save(tmp_path / "fit.json"))
    at_zero = {"y": 0.0, "won": 0.5, "visits": 1.0}[formula]
    assert loaded.predict(STUDY, population=True)["mean"].to_numpy() == pytest.approx(at_zero)


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_units_do_not_matter_or_are_refused(sign):
    expected = chibhs.evidence("y ~ 0 + (1 | site)", STUDY).log_evidence - len(STUDY) * sign * 48 * np.log(10)
    found = chibhs.evidence("y ~ 0 + (1 | site)", STUDY.assign(y=STUDY.y * 1e48**sign), method="chib", **RUN)
    assert found.log_evidence == pytest.approx(expected, abs=4 * found.se)
    with pytest.raises(chibhs.ModelError, match="other units"):
        chibhs.evidence("y ~ 0 + (1 | site)", STUDY.assign(y=STUDY.y * 1e90**sign))


def test_only_what_the_effects_alone_fit_exactly_is_infinite():
    through_zero = STUDY.assign(y=STUDY.site * STUDY.x)
    with pytest.raises(chibhs.ModelError, match="fitted exactly"):
        chibhs.evidence("y ~ 0 + (0 + x | site)", through_zero)
    check("y ~ 0 + (0 + x | site)", through_zero.assign(y=through_zero.y + 5), methods=("auto",))
