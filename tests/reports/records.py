"""Records built by hand, so that a test states the numbers that its words and figures must show."""

import math
from dataclasses import replace
from itertools import combinations, islice

from chibhs.estimators.result import Estimate, Ordinate
from chibhs.numerics.importance import Diagnostics
from chibhs.results.records import (
    Averaged,
    EvidenceRecord,
    FamilyShare,
    FitRecord,
    Inclusion,
    ModelSummary,
    Provenance,
    Row,
    SearchRecord,
    SensitivityRecord,
    TableRecord,
)
from chibhs.sampling.posterior.summary import ParameterSummary

AWKWARD = ("$a_1$", "<b>x</b>", "$\\bad{$", "_x", "</svg><script>", "url(#x)", "{{ 7 * 7 }}", "年齢")
PROVENANCE = Provenance("chibhs compare 'a <b>.csv' --seed 7", (("numpy", "2.1"),), 104, 100, (3, 7, 8, 9))


def model(*terms, prior="horseshoe", likelihood="gaussian"):
    formula = f"y ~ {' + '.join(terms) or 1}"
    return ModelSummary(formula, prior, likelihood, "flat", "jeffreys", "length", None, None, terms, 100, len(terms))


def estimate(log_evidence, se=0.05, reliable=True):
    if not se:
        return Estimate(log_evidence, 0.0, "exact")
    warnings = () if reliable else ("The chains disagree.",)
    return Estimate(log_evidence, se, "bridge", reliable, warnings, (), Diagnostics(4000, 1.002, 900.0, 0.7, 0.23))


def table(estimates, models=None, weights=None, by_probability=False):
    """None in `estimates` is a model that failed. The models are y ~ a, y ~ b and so on unless given."""
    models = models or [model(name) for name in "abcdefghij"[: len(estimates)]]
    priors = [weight / sum(weights) for weight in weights] if weights else [1 / len(models)] * len(models)
    done = [index for index, item in enumerate(estimates) if item]
    top = max((estimates[index].log_evidence for index in done), default=0)
    masses = {index: priors[index] * math.exp(estimates[index].log_evidence - top) for index in done}
    done.sort(key=lambda index: -(masses[index] if by_probability else estimates[index].log_evidence))
    total, rows = sum(masses.values()), []
    for index in done:
        own, best, share = estimates[index], estimates[done[0]], masses[index] / total
        gap, se = own.log_evidence - best.log_evidence, math.hypot(own.se, best.se) * (index != done[0])
        figures = (gap, se, share, share * (1 - share) * own.se, abs(gap) < 2 * se)
        rows.append(Row(models[index], index, priors[index], own, None, *figures))
    rows += [Row(models[i], i, priors[i], None, "It overflowed.") for i, item in enumerate(estimates) if not item]
    return TableRecord(tuple(rows), 7, all(item and item.reliable for item in estimates))


def mixed_table(names=("a", "b")):
    """Two priors by two likelihoods by two formulas, with a tie, an unreliable row and a failed one."""
    models = [
        model(*terms, prior=prior, likelihood=likelihood)
        for terms in (names, names[:1])
        for prior in ("horseshoe", "lasso")
        for likelihood in ("gaussian", "student_t(df=4)")
    ]
    values = [estimate(-100 - gap) for gap in (0, 0.04, 2, 4, 9, 350)]
    return table([*values, estimate(-101.5, 0.6, reliable=False), None], models)


def subsets(names, count):
    every = (terms for size in range(len(names), -1, -1) for terms in combinations(names, size))
    return [model(*terms) for terms in islice(every, count)]


def large_table(count=1000):
    estimates = [estimate(-100 - 0.3 * index, reliable=index % 400 != 399) for index in range(count - 1)]
    return table([*estimates, None], subsets([f"a_rather_long_name_{k}" for k in range(10)], count))


def evidence(names=("a", "b")):
    terms = [Ordinate("likelihood", "y", -2390.0), Ordinate("prior", "coefficients", -40.0)]
    terms += [Ordinate("posterior", name, -3.0, 0.02, 2000, 0.6) for name in names]
    total = sum(term.contribution for term in terms)
    found = Estimate(total, 0.05, "chib", ordinates=tuple(terms), diagnostics=Diagnostics(4000, 1.01, 800.0, 0.6))
    return EvidenceRecord(model(*names), found, 7)


def fit(names=("a", "b"), means=None, sds=None, reliable=True):
    means, sds = means or [3.0 / (1 + k) ** 2 for k in range(len(names))], sds or [1.0] * len(names)
    coefficients = [
        ParameterSummary(name, mean, sd, mean - 2 * sd, mean + 2 * sd, 900.0, 1.004)
        for name, mean, sd in zip(("Intercept", *names), (50.0, *means), (1.0, *sds), strict=True)
    ]
    sigma = ParameterSummary("sigma", 2.0, 0.1, 1.8, 2.2, 700.0, 1.001)
    shrinkage = tuple(1 - 0.9 / (1 + k) for k in range(len(names)))
    return FitRecord(model(*names), tuple(coefficients), (sigma,), shrinkage, 1000, 4, 200, 1, "auto", 7, reliable)


def search(names=("a", "b", "c"), best=None):
    models = subsets(names, 40)
    best = best or table([estimate(-100.0 - 2 * index) for index in range(len(models))], models)
    inclusion = tuple(Inclusion(name, 0.9 / (1 + k), 0.004, 0.5, 1.0) for k, name in enumerate(names))
    weights = [math.exp(-((size - 2) ** 2) / 2) for size in range(len(names) + 1)]
    return SearchRecord(
        formula=model(*names).formula,
        model_prior="beta_binomial(a=1, b=1)",
        strategy="enumeration",
        log10_space_size=len(names) * math.log10(2),
        models_visited=min(2 ** len(names), 10**6),
        table=best,
        inclusion=inclusion,
        size_probabilities=tuple(weight / sum(weights) for weight in weights),
        size_prior_probabilities=(1 / len(weights),) * len(weights),
        median_model=model(*names[:1]).formula,
        coefficients=tuple(Averaged(p.name, p.mean, p.sd, p.lower, p.upper) for p in fit(names).coefficients),
        families=(FamilyShare("horseshoe", "gaussian", 1.0, 0.0),),
    )


def matched_search(*terms, prior="horseshoe"):
    """Each term is its name, its inclusion probability, its matched log Bayes factor and that factor's error."""
    names = [name for name, *_ in terms]
    inclusion = [Inclusion(name, chance, 0.004, 0.5, 1.0, False, 0.02, *factor) for name, chance, *factor in terms]
    models = [replace(item, prior=prior) for item in subsets(names, 4)]
    return replace(
        search(names, table([estimate(-100.0 - 2 * index) for index in range(len(models))], models)),
        inclusion=tuple(inclusion),
        median_model=model(*(name for name, chance, *_ in terms if chance > 0.5)).formula,
        families=(FamilyShare(prior, "gaussian", 1.0, 0.0),),
    )


def sensitivity(names=("a", "b"), rival=(1.0, -2.0, -4.0)):
    """The first model's log evidence is -100 at every scale, and `rival` holds the second's lead over it."""
    models = [model(*names), model(*names[:1])]
    tables = tuple(table([estimate(-100.0), lead and estimate(-100 + lead)], models) for lead in rival)
    winners = tuple(item.rows[0].position for item in tables)
    reliable = all(item.reliable for item in tables)
    return SensitivityRecord((0.1, 1.0, 10.0), tables, winners, True, "The winner changes.", 7, reliable)
