"""Is an evidence ever confidently wrong with many rows or many levels? Random designs."""

from suites import Suite, hard_study

from tests.oracles.hard_large import KINDS, Features, design, designs

# A fit of many levels has no route of its own, and a separated slope may have no posterior variance.
FITTED = {"rare_events": 3, "at_a_bound": 2, "hidden_pair": 2, "large_levels": 2, "crossed": 2}
NOT_COVERED = (
    "The designs do not cover more than 3,000 rows, 250 levels, three terms or two groupings, since the answers would "
    "take too long. More rows only make the remainder smaller. Nor do they cover binomial trials or searches, which "
    "the tests do. The answers' own search for modes is wide but finite: a mode that both it and the package missed "
    "would pass unseen. One logistic design of `large_scales` is left out, since its answer could not be trusted."
)
SUITE = Suite(
    "Hard designs with many rows or many levels",
    KINDS,
    designs,
    design,
    Features._fields,
    quick=("level_for_each_row", 0),
    fitted=FITTED,
    checked_in_fits="their coefficients",
    not_covered=NOT_COVERED,
)

if __name__ == "__main__":
    hard_study(__doc__, SUITE)
