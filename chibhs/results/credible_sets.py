"""The credible sets of a search: small sets of terms, each of which very probably has a term that is in the model."""

from dataclasses import dataclass

from chibhs.results.records import SearchRecord

# The level of the sets that are printed, reported and given in JSON.
USUAL_LEVEL = 0.95


@dataclass(frozen=True)
class CredibleSet:
    """`probability` is the posterior one that at least one of the `terms` is in the model. The likeliest is first."""

    terms: tuple[str, ...]
    probability: float


def credible_sets(record: SearchRecord, level: float = USUAL_LEVEL) -> list[CredibleSet] | None:
    """Return sets with no term in common, the smallest first, or None for a search saved without what they need.

    A set is one free term that reaches the `level` alone, or as few of a group of stand-ins as reach it together.
    """
    if record.stand_ins is None:
        return None
    found = [CredibleSet((item.term,), item.probability) for item in record.inclusion if not item.forced]
    for group in record.stand_ins:
        size = 1 + sum(probability < level for probability in group.probabilities[:-1])
        found.append(CredibleSet(group.terms[:size], group.probabilities[size - 1]))
    reaching = [each for each in found if each.probability >= level]
    sets, taken = [], set[str]()
    for each in sorted(reaching, key=lambda each: (len(each.terms), -each.probability)):
        if taken.isdisjoint(each.terms):
            sets.append(each)
            taken.update(each.terms)
    return sets


def shared_sets(record: SearchRecord) -> list[CredibleSet]:
    """Return the usual sets that have several terms, which say what no single term's probability does."""
    return [each for each in credible_sets(record) or () if len(each.terms) > 1]
