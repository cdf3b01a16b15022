"""Simulated responses, each with the model that made it and with wrong ones beside the advice that they should get."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import chibhs

ROWS = 400
LABELS = ["never", "$rarely$", "<b>often</b>", "_mostly", "always"]


def counts(rng, d, size=None, zeros=0.0, level=1.0):
    rate = np.exp(level + d.x / 2) * (1 if size is None else rng.gamma(size, 1 / size, len(d)))
    return {"y": rng.poisson(rate) * (rng.random(len(d)) >= zeros)}


def few_zeros(rng, d):
    y = rng.poisson(np.exp(0.3 + d.x / 4), (200, len(d)))
    return {"y": y[(y > 0).argmax(axis=0), np.arange(len(d))] * (rng.random(len(d)) > 0.08)}


def ratings(latent):
    return {"y": pd.Categorical.from_codes(np.digitize(latent, [-2, -0.7, 0.7, 2]), LABELS, ordered=True)}


def log_weibull(rng, d):
    return 2 + d.x / 2 - 0.8 * rng.gumbel(size=len(d))


def log_normal(rng, d):
    return 2 + d.x / 2 + rng.normal(size=len(d))


def followed(rng, d, logs):
    """The follow-up depends on a predictor, which the replicates' censoring does not copy."""
    limit = np.minimum(rng.exponential(np.where(d.g == "a", 15, 60)), 50)
    return {"y": np.minimum(np.exp(logs), limit), "seen": np.exp(logs) <= limit}


def visited(rng, d, logs):
    visits = np.column_stack(
        [np.zeros(len(d)), rng.uniform(0.5, 2.5, (len(d), 25)).cumsum(axis=1), np.full(len(d), np.inf)]
    )
    passed, rows = (visits < np.exp(np.asarray(logs))[:, None]).sum(axis=1), np.arange(len(d))
    return {"y": visits[rows, passed - 1], "end": visits[rows, passed]}


def seen_once(rng, d):
    time, visit = np.exp(log_weibull(rng, d)), rng.uniform(1, 15, len(d))
    return {"y": np.where(time > visit, visit, np.nan), "end": np.where(time > visit, np.nan, visit)}


def floored(y):
    return {"y": np.maximum(y, 0), "seen": y > 0}


def amounts(rng, d, zeros=0.3):
    return np.exp(log_normal(rng, d)) * (rng.random(len(d)) > zeros)


def capped(y):
    return {"y": np.minimum(y, 25), "seen": y < 25}


def studies(rng, d, spread):
    se = rng.uniform(0.1, 0.4, len(d))
    return {"y": 0.3 + rng.normal(size=len(d)) * np.hypot(se, spread), "se": se, "study": np.arange(len(d))}


def by_site(rng, d):
    return 0.6 * rng.normal(size=20)[d.site]


class Case(NamedTuple):
    """`wrong` has each wrong model, as a likelihood or a formula, with a pattern that its advice should match."""

    make: object
    likelihood: str
    wrong: dict = {}  # noqa: RUF012
    formula: str = "y ~ x + g"
    options: dict = {}  # noqa: RUF012
    rows: int = ROWS


RIGHT, LEFT = "Surv(y, seen) ~ x + g", 'Surv(y, seen, type="left") ~ x + g'
BETWEEN = 'Surv(y, end, type="interval2") ~ x + g'
EXTRA_POISSON, EXTRA_NEGBIN = (rf"the (zero_inflated|hurdle)\({base}\)" for base in ("poisson", "negbin"))
CASES = {
    "dispersed counts": Case(
        lambda r, d: counts(r, d, 1.5),
        "negbin",
        {"poisson": "the negbin", "zero_inflated(poisson)": "the negbin", "gaussian": "the negbin"},
    ),
    "extra zeros": Case(
        lambda r, d: counts(r, d, zeros=0.25),
        "zero_inflated(poisson)",
        {"poisson": EXTRA_POISSON, "negbin": EXTRA_POISSON},
    ),
    "both": Case(
        lambda r, d: counts(r, d, 3, 0.25, 2),
        "zero_inflated(negbin)",
        {"poisson": EXTRA_NEGBIN, "negbin": EXTRA_NEGBIN},
    ),
    "few zeros": Case(few_zeros, "hurdle(poisson)", {"poisson": r"the hurdle\(poisson\)"}),
    "zeros along x": Case(
        lambda r, d: counts(r, d, zeros=expit(d.x - 1), level=1.5),
        "zero_inflated(poisson)",
        {"y ~ x + g": "the second formula '; zeros ~ x'"},
        "y ~ x + g; zeros ~ x",
    ),
    "extra zeros, sites, offset": Case(
        lambda r, d: counts(r, d, zeros=0.25, level=1 + by_site(r, d) + np.log(d.w)),
        "zero_inflated(poisson)",
        {"poisson": EXTRA_POISSON},
        "y ~ x + (1 | site) + offset(log(w))",
    ),
    "ratings": Case(lambda r, d: ratings(d.x + r.logistic(size=len(d))), "ordinal"),
    "ratings, sites": Case(
        lambda r, d: ratings(d.x + by_site(r, d) + r.normal(size=len(d))),
        "ordinal(link=probit)",
        {},
        "y ~ x + (1 | site)",
    ),
    "strong ratings": Case(
        lambda r, d: ratings(1.5 * d.x + r.logistic(size=len(d)) / 2),
        "ordinal",
        {"ordinal(link=probit)": "the ordinal"},
        rows=3000,
    ),
    "polarised ratings": Case(
        lambda r, d: ratings(d.x + np.where(d.g == "a", 2, 0.8) * r.logistic(size=len(d))),
        "",
        {"ordinal": "No one slope"},
    ),
    "ratings as numbers": Case(
        lambda r, d: {"y": 1 + ratings(1.5 + d.x + r.logistic(size=len(d)))["y"].codes}, "", {"gaussian": "the ordinal"}
    ),
    "weibull, right": Case(
        lambda r, d: followed(r, d, log_weibull(r, d)), "weibull", {"lognormal": "the (weibull|gamma)"}, RIGHT
    ),
    "lognormal, right": Case(
        lambda r, d: followed(r, d, log_normal(r, d)), "lognormal", {"weibull": "the log(normal|logistic)"}, RIGHT
    ),
    "lognormal, intervals": Case(
        lambda r, d: visited(r, d, log_normal(r, d)), "lognormal", {"weibull": "the log(normal|logistic)"}, BETWEEN
    ),
    "weibull, seen once": Case(seen_once, "weibull", {}, BETWEEN, {"noise": "inverse_gamma(shape=2, scale=1)"}),
    "tobit": Case(lambda r, d: floored(0.5 + d.x + r.normal(size=len(d))), "gaussian", {}, LEFT),
    "tobit, heavy tails": Case(
        lambda r, d: floored(1 + d.x + r.standard_t(3, len(d))), "student_t(df=3)", {"gaussian": "the student_t"}, LEFT
    ),
    "lognormal": Case(
        lambda r, d: {"y": np.exp(log_normal(r, d))},
        "lognormal",
        {"gaussian": "the lognormal", "gamma": "the lognormal"},
    ),
    "gamma, weights": Case(
        lambda r, d: {"y": np.exp(d.x / 2) * r.gamma(3 * d.w, 1 / (3 * d.w))},
        "gamma",
        {"gaussian": "the gamma", "lognormal": "the (gamma|weibull)"},
        "y ~ x + g where x > 0",
        {"weights": "w"},
    ),
    "proportions": Case(
        lambda r, d: {"y": r.beta(6 * expit(d.x / 2 + 1), 6 * expit(-d.x / 2 - 1))}, "beta", {"gaussian": "the beta"}
    ),
    "amounts": Case(
        lambda r, d: {"y": amounts(r, d)},
        "hurdle(lognormal)",
        dict.fromkeys(("gaussian", "hurdle(gamma)"), r"the hurdle\(lognormal\)"),
    ),
    "amounts, capped": Case(
        lambda r, d: capped(amounts(r, d)), "hurdle(lognormal)", {"hurdle(gamma)": r"the hurdle\(lognormal\)"}, RIGHT
    ),
    "unequal spread": Case(
        lambda r, d: {"y": 20 + d.x + np.where(d.g == "a", 2, 1) * r.normal(size=len(d))},
        "gaussian",
        {"y ~ x + g": "the second formula '; sigma ~ g'"},
        "y ~ x + g; sigma ~ g",
    ),
    "unequal spread, right": Case(
        lambda r, d: followed(r, d, 2 + d.x / 2 + np.exp(d.x / 3) * r.normal(size=len(d))),
        "lognormal",
        {RIGHT: "the second formula '; sigma ~ x'"},
        f"{RIGHT}; sigma ~ x",
    ),
    "one effect": Case(lambda r, d: studies(r, d, 0), "gaussian", {}, "y ~ 1", {"standard_errors": "se"}, 20),
    "many effects": Case(
        lambda r, d: studies(r, d, 0.4),
        "gaussian",
        {"y ~ 1": r"Add a group.*\(1 \| study\)"},
        "y ~ (1 | study)",
        {"standard_errors": "se"},
        20,
    ),
}
TRUE = [name for name, case in CASES.items() if case.likelihood]
WRONG = [(name, model) for name, case in CASES.items() for model in case.wrong]


def data_of(name, seed=1):
    rng, n = np.random.default_rng(seed), CASES[name].rows
    frame = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(["a", "b"], n), "site": np.arange(n) % 20})
    frame["w"] = rng.uniform(0.5, 2, n)
    return frame.assign(**CASES[name].make(rng, frame))


def fit_of(name, model="", seed=1):
    """Fit the case's true model, or the one that has this other likelihood or formula."""
    case = CASES[name]
    formula, likelihood = (model, case.likelihood) if "~" in model else (case.formula, model or case.likelihood)
    options = {"prior": "normal(sd=3)", "standardize": "sd", "draws": 500, "seed": seed, **case.options}
    return chibhs.fit(formula, data_of(name, seed), likelihood=likelihood, **options)


def is_advised(post, name, model):
    """Whether the first thing that the fit advises is the right one."""
    return bool(re.match(f"(Try )?{CASES[name].wrong[model]}", post.to_dict()["predictive_advice"] or ""))
