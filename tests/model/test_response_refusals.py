"""What the further responses refuse: bad values, tables that mix kinds, and infinite evidences."""

import numpy as np
import pandas as pd
import pytest

import chibhs
from tests.support import model_of

LIGHT, PROPER = "inverse_gamma(shape=2, scale=1)", "normal(sd=3)"
DATA = pd.DataFrame(
    {
        "x": [0.3, 1.0, -1.2, 2.0, 0.7, -0.4, 1.5, -2.0],
        "g": list("aabbabab"),
        "t": [2.0, 5.5, 1.2, 9.0, 3.1, 0.8, 4.0, 1.9],
        "event": [1, 0, 1, 1, 0, 1, 1, 1],
        "share": [0.2, 0.5, 0.1, 0.9, 0.4, 0.3, 0.8, 0.15],
        "count": [0, 3, 0, 7, 1, 0, 2, 1],
        "se": [0.5, 1, 2, 1, 0.4, 1, 1, 3],
    }
)


def changed(**cells):
    """With the third row's cells replaced."""
    return DATA.assign(**{name: DATA[name].where(DATA.index != 2, cell) for name, cell in cells.items()})


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        *[
            ("t ~ x", changed(t=0), {"likelihood": name}, r"'t' is 0 in row 3.*hurdle")
            for name in ("lognormal", "gamma", "weibull", "loglogistic")
        ],
        ("t ~ x", changed(t=-1), {"likelihood": "gamma"}, r"'t' is -1 in row 3.*hurdle\(gamma\)"),
        ("t ~ x", changed(t=-1), {"likelihood": "hurdle(gamma)"}, "'t' is -1 in row 3"),
        ("t ~ x", DATA, {"likelihood": "hurdle(poisson)"}, "'t' is 5.5 in row 2"),
        ("share ~ x", changed(share=0), {"likelihood": "beta"}, "'share' is 0 in row 3"),
        ("share ~ x", changed(share=1), {"likelihood": "beta"}, "'share' is 1 in row 3"),
        ("g ~ x", changed(g="c"), {"likelihood": "ordinal"}, r"'g'.*no order.*row 1.*ordered\(g, levels=c\("),
        ("ordered(g) ~ x", changed(g="c"), {"likelihood": "ordinal"}, r"Write ordered\(g, levels"),
        ("ordered(g, levels=c('a', 'b')) ~ x", changed(g="c"), {"likelihood": "ordinal"}, "'c' in row 3"),
        ("t ~ x", DATA.assign(t=2), {"likelihood": "ordinal"}, "'t' is '2' in every row.*row 1"),
        ("count ~ x", DATA, {"likelihood": "ordinal", "intercept": PROPER}, "cutpoints in place of an intercept"),
        ("count ~ x", DATA, {"likelihood": "ordinal(link=cloglog)"}, "logit or probit"),
        ("count ~ x", DATA, {"likelihood": "zero_inflated(gamma)"}, "poisson or negbin"),
        ("Surv(t, event) ~ x", changed(event=3), {}, "'event' is 3 in row 3"),
        ("Surv(t, event) ~ x", changed(event=2), {}, "'event' is 0 in row 2, and elsewhere 2"),
        ("Surv(t, g) ~ x", DATA, {}, "'g' holds labels, from row 1"),
        ("Surv(t, event) ~ x", changed(t=0), {"likelihood": "weibull"}, "is 0 in row 3"),
        ("Surv(share, t, type='interval2') ~ x", changed(t=0.05), {}, "'share' is 0.1 and 't' is 0.05 in row 3"),
        ("Surv(x, t, event) ~ g", DATA, {}, "late entry"),
        ("Surv(count, event) ~ x", DATA, {"likelihood": "poisson"}, "needs a likelihood with a sigma"),
        ("x ~ 1", changed(se=0), {"standard_errors": "se"}, "'se'.* 0 in row 3"),
        ("x ~ 1", changed(se=-1), {"standard_errors": "se"}, "'se'.* -1 in row 3"),
        ("x ~ 1", DATA, {"standard_errors": "se", "likelihood": "student_t"}, "need the gaussian"),
        ("x ~ 1; sigma ~ g", DATA, {"standard_errors": "se"}, "no parameter 'sigma'"),
        ("count ~ x; zeros ~ g", DATA, {"likelihood": "poisson"}, "no parameter 'zeros'.*zero_inflated"),
        ("count ~ x; zi ~ g", DATA, {"likelihood": "hurdle(poisson)"}, "Did you mean 'zeros'"),
        ("t ~ x; sigma ~ (1 | g)", DATA, {}, "group term"),
        ("t ~ x; sigma ~ g", DATA, {"prior": "g"}, "no censoring, second formula"),
    ],
)
def test_bad_input_is_named(formula, data, options, message):
    with pytest.raises(chibhs.ChibhsError, match=message):
        chibhs.evidence(formula, data, **options)


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        (["t ~ x", "log(t) ~ x"], {}, "lognormal"),
        (["t ~ x", "Surv(t, event) ~ x"], {}, "censored differently"),
        (["count ~ x"], {"likelihoods": ["ordinal", "poisson"]}, "table of its own"),
        (["count ~ x"], {"likelihoods": ["ordinal", "gaussian"]}, "table of its own"),
        (["count ~ x"], {"likelihoods": ["hurdle(gamma)", "gaussian"]}, "table of its own"),
        (["count ~ x"], {"likelihoods": ["hurdle(gamma)", "hurdle(negbin)"]}, "table of its own"),
        (["share ~ x"], {"likelihoods": ["beta", "gaussian"]}, r"intercept='normal.*noise='half_cauchy"),
    ],
)
def test_a_table_of_mixed_kinds_is_refused(formulas, options, message):
    with pytest.raises(chibhs.ModelError, match=message):
        chibhs.compare(formulas, DATA, **options)


INFINITE = {
    "all censored on the right": (
        "Surv(t, event) ~ x",
        DATA.assign(event=0),
        {"likelihood": "weibull"},
        {"intercept": PROPER, "noise": LIGHT},
    ),
    "all censored on the left": (
        "Surv(t, event, type='left') ~ x",
        DATA.assign(event=0),
        {},
        {"intercept": PROPER, "noise": LIGHT},
    ),
    "one event": (
        "Surv(t, event) ~ 1",
        DATA.assign(event=1 * (DATA.index == 0)),
        {"likelihood": "lognormal"},
        {"noise": LIGHT},
    ),
    "no event in a flat term's level": (
        "Surv(t, event) ~ g",
        DATA.assign(event=1 * (DATA["g"] == "b")),
        {"term_priors": {"g": "flat"}},
        {"term_priors": {"g": PROPER}},
    ),
    "tied events beyond every censored time": (
        "Surv(t, event) ~ 1",
        DATA.assign(t=np.where(DATA["event"], 10, DATA["t"])),
        {},
        {"noise": LIGHT},
    ),
    "events on a line": (
        "Surv(t, event) ~ x",
        DATA.assign(t=3 + DATA["x"] - 0.5 * (1 - DATA["event"])),
        {},
        {"noise": LIGHT},
    ),
    "intervals that share a point": (
        "Surv(share, t, type='interval2') ~ 1",
        DATA.assign(t=DATA["t"] + 1),
        {},
        {"noise": LIGHT},
    ),
    "a hurdle of zeros": (
        "count ~ x",
        DATA.assign(count=0),
        {"likelihood": "hurdle(gamma)"},
        {"intercept": PROPER, "noise": LIGHT},
    ),
    "a hurdle of one amount": ("event ~ x", DATA, {"likelihood": "hurdle(lognormal)"}, {"noise": LIGHT}),
    "a hurdle of ones": (
        "event ~ x",
        DATA,
        {"likelihood": "hurdle(poisson)", "intercept": "flat"},
        {"intercept": None},
    ),
    "inflated zeros alone": (
        "count ~ x",
        DATA.assign(count=0),
        {"likelihood": "zero_inflated(poisson)", "intercept": "flat"},
        {"intercept": None},
    ),
    "a constant amount": ("t ~ x", DATA.assign(t=2.5), {"likelihood": "gamma"}, {"noise": LIGHT}),
    "an exponential of a term": (
        "t ~ x",
        DATA.assign(t=np.exp(DATA["x"])),
        {"likelihood": "weibull"},
        {"noise": LIGHT},
    ),
    "a constant share": (
        "share ~ x",
        DATA.assign(share=0.3),
        {"likelihood": "beta"},
        {"likelihood": "gaussian", "noise": LIGHT},
    ),
    "ratings that a flat term separates": (
        "event ~ x",
        DATA.assign(event=1 * (DATA["x"] > 0)),
        {"likelihood": "ordinal", "term_priors": {"x": "flat"}},
        {"term_priors": None},
    ),
}


@pytest.mark.parametrize("case", INFINITE)
def test_an_infinite_evidence_is_refused_and_its_remedy_serves(case):
    formula, data, options, remedy = INFINITE[case]
    with pytest.raises(chibhs.ModelError, match="infinite"):
        model_of(formula, data, **options)
    assert chibhs.evidence(formula, data, seed=1, target_se=0.2, **options | remedy).reliable


@pytest.mark.parametrize(
    ("formula", "data", "likelihood"),
    [
        ("Surv(t, event) ~ 1", DATA.assign(event=1 * (DATA.index < 2)), "weibull"),
        ("Surv(t, event) ~ g", DATA.assign(event=1 * (DATA["g"] == "b")), "lognormal"),
        ("Surv(t, event) ~ 1", DATA.assign(t=np.where(DATA["event"], 4, DATA["t"])), "gaussian"),
        ("Surv(share, t, type='interval2') ~ 1", DATA.assign(share=DATA["t"] - 0.5), "gaussian"),
        ("t ~ x; sigma ~ g", DATA.assign(t=np.where(DATA["g"] == "a", 2, DATA["t"])), "gaussian"),
    ],
)
def test_the_finite_neighbours_of_those_are_accepted(formula, data, likelihood):
    assert np.isfinite(chibhs.evidence(formula, data, likelihood=likelihood, seed=1, target_se=0.2).log_evidence)
