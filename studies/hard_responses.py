"""Is an evidence ever confidently wrong for a skewed, censored, ordinal or zero-heavy response? Random designs."""

from suites import Suite, hard_study

from tests.oracles.hard_responses import KINDS, Features, design, designs

# A fit is checked where the index is a multiple of this. In the other kinds a slope may have no posterior mean.
FITTED = {"zeros_or_spread": 2, "hidden_pair": 2, "crossed": 5}
NOT_COVERED = (
    "The designs do not cover more than 560 rows or five columns, more than one grouping, correlated effects, "
    "interactions, missing cells, priors with a mean other than 0, or weights under a hurdle. The conditions are "
    "signs and whole orders. Predictions, cutpoints and the likelihoods' own parameters are not checked. The answers' "
    "own search for modes is wide but finite: a mode that both it and the package missed would pass unseen."
)
SUITE = Suite(
    "Hard designs for further responses",
    KINDS,
    designs,
    design,
    Features._fields,
    quick=("skewed_gamma", 0),
    fitted=FITTED,
    checked_in_fits="their coefficients",
    not_covered=NOT_COVERED,
)

if __name__ == "__main__":
    hard_study(__doc__, SUITE)
