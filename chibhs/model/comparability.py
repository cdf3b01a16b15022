"""Which evidences may stand in one table."""

from collections.abc import Sequence

import numpy as np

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
    if first.intercept.proper != second.intercept.proper:
        return (
            "only some have the improper flat intercept prior, whose arbitrary constant would not cancel. "
            "Use it for all or for none."
        )
    if not first.intercept.proper and one.kind == "binomial" and one.name != two.name:
        return (
            f"a flat intercept prior has a different arbitrary constant under {one.name} and {two.name}, "
            "whose scales differ. Use a proper intercept prior, such as the default."
        )
    if first.noise and second.noise and first.noise.proper != second.noise.proper:
        return (
            "only some have the improper jeffreys noise prior, whose arbitrary constant would not cancel. "
            "Use it for all or for none."
        )
    return None
