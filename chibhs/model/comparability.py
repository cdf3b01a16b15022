"""The check that some models' evidences may be compared.

A Bayes factor needs both evidences to be densities of the same data, on the same measure. An improper prior also has an
arbitrary constant, which cancels only if every model has that same prior.
"""

from collections.abc import Sequence

import numpy as np

from chibhs.data.design import written
from chibhs.errors import ModelError
from chibhs.model.model import Model


def require_comparable(models: Sequence[Model]) -> None:
    """Refuse models whose Bayes factors would be arbitrary, with the reason and the remedy."""
    for other in models[1:]:
        if reason := _obstacle(models[0], other):
            raise ModelError(f"These models cannot be compared: {reason}")


def _flat_terms(model: Model) -> set[str]:
    """Return the terms that have a flat prior, spelt so that the order of their variables does not matter."""
    terms = [model.design.terms[index] for index in model.flat_terms]
    # A wiggle's name leaves out its number of knots, which its flat prior's constant depends on.
    return {
        term.spelling if term.line else written([*sorted(term.variables - term.outer), *sorted(term.outer)], term.depth)
        for term in terms
    }


def _obstacle(first: Model, second: Model) -> str | None:
    """Return the reason why two models cannot be compared, with its remedy, or None if they can be."""
    one, two = first.likelihood, second.likelihood
    if one.measure.name != two.measure.name:
        return (
            f"{one} gives {one.measure.description}, and {two} gives "
            f"{two.measure.description}. Put each kind of likelihood in a table of its own."
        )
    if not np.array_equal(first.design.rows, second.design.rows):
        return "they use different rows. Give every model the same rows."
    names = f"{first.design.response.name!r} and {second.design.response.name!r}"
    if not np.array_equal(first.observed.y, second.observed.y):
        return (
            f"their responses {names} have different values, so their evidences are densities of different data. "
            "Use one response throughout. To set y against log(y), keep y and compare the likelihoods gaussian and "
            "lognormal."
        )
    if not np.array_equal(first.observed.bounds or (), second.observed.bounds or ()):
        return f"their responses {names} are censored differently, and so are different data. Use one throughout."
    if not np.array_equal(first.observed.trials, second.observed.trials):
        return "they have different numbers of trials. Use the same trials throughout."
    if first.intercept.proper != second.intercept.proper and first.design.has_intercept != second.design.has_intercept:
        return (
            "the improper flat intercept prior has an arbitrary constant, which a model with no intercept lacks. "
            "Give the intercept a proper prior, such as intercept='cauchy(scale=0.707)'."
        )
    if unshared := _flat_terms(first) ^ _flat_terms(second):
        return (
            f"only some have the term {min(unshared)!r}, whose flat prior has an arbitrary constant that "
            "would not cancel. Put it in every model, or give it a proper prior such as cauchy(scale=0.5)."
        )
    noises_differ = len({model.noise is None or model.noise.proper for model in (first, second)}) > 1
    if first.intercept.proper != second.intercept.proper:
        also = (
            " The same holds for the jeffreys noise prior: add noise='half_cauchy(scale=1)'." if noises_differ else ""
        )
        return (
            "only some have the improper flat intercept prior, whose arbitrary constant would not cancel. "
            f"Use it for all or for none, as with intercept='normal(sd=10)'.{also}"
        )
    if (first.flat_terms or not first.intercept.proper) and one.unit != two.unit:
        subject, example = ("term", "normal(sd=2)") if first.flat_terms else ("intercept", "the default")
        return (
            f"a flat {subject} prior has a different arbitrary constant under {one} and {two}, "
            f"whose scales differ. Use a proper {subject} prior, such as {example}."
        )
    if noises_differ:
        return (
            "only some have the improper jeffreys noise prior, whose arbitrary constant would not cancel. "
            "Use it for all or for none, as with noise='half_cauchy(scale=1)'."
        )
    return None
