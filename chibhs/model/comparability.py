"""Which evidences may stand in one table."""

from collections.abc import Sequence

import numpy as np

from chibhs.data.design import written
from chibhs.errors import ModelError
from chibhs.model.model import Model

_WHAT_IS_MEASURED = {
    "continuous": "a density of continuous values",
    "binomial": "a probability of successes out of trials",
    "count": "a probability of unbounded counts",
}


def require_comparable(models: Sequence[Model]) -> None:
    """Refuse models whose Bayes factors would be arbitrary, with the reason and the remedy."""
    for other in models[1:]:
        if reason := _obstacle(models[0], other):
            raise ModelError(f"These models cannot be compared: {reason}")


def _flat_terms(model: Model) -> set[str]:
    terms = [model.design.terms[index] for index in model.flat_terms]
    return {written([*sorted(term.variables - term.outer), *sorted(term.outer)], term.depth) for term in terms}


def _obstacle(first: Model, second: Model) -> str | None:
    one, two = first.likelihood, second.likelihood
    if one.kind != two.kind:
        return (
            f"{one.name} gives {_WHAT_IS_MEASURED[one.kind]}, and {two.name} gives "
            f"{_WHAT_IS_MEASURED[two.kind]}. Put each kind of likelihood in a table of its own."
        )
    if not np.array_equal(first.design.rows, second.design.rows):
        return "they use different rows. Give every model the same rows."
    if not np.array_equal(first.observed.y, second.observed.y):
        return (
            f"their responses {first.design.response.name!r} and {second.design.response.name!r} have "
            "different values, so their evidences are densities of different data. Use one response throughout."
        )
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
    if first.intercept.proper != second.intercept.proper:
        return (
            "only some have the improper flat intercept prior, whose arbitrary constant would not cancel. "
            "Use it for all or for none."
        )
    if (first.flat_terms or not first.intercept.proper) and one.kind == "binomial" and one.name != two.name:
        subject, example = ("term", "normal(sd=2)") if first.flat_terms else ("intercept", "the default")
        return (
            f"a flat {subject} prior has a different arbitrary constant under {one.name} and {two.name}, "
            f"whose scales differ. Use a proper {subject} prior, such as {example}."
        )
    if first.noise and second.noise and first.noise.proper != second.noise.proper:
        return (
            "only some have the improper jeffreys noise prior, whose arbitrary constant would not cancel. "
            "Use it for all or for none."
        )
    return None
