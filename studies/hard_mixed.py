"""Is an evidence ever confidently wrong with correlated effects, smooths or a slab? Random designs."""

from suites import Suite, hard_study

from tests.oracles.hard_mixed import KINDS, Features, design, designs

# With a few levels the intercept may have no posterior variance, and nor may a separated slope.
FITTED = {kind: 4 for kind in KINDS if kind not in ("few_levels", "slab_separation")} | {"crossed": 7}
NOT_COVERED = (
    "The designs do not cover more than 200 rows, 36 levels, four correlated effects or two groupings; brackets with "
    'no intercept; a smooth with `standardize="none"`; binomial trials, missing cells or searches. '
    "The conditions are signs and whole orders. The scales, the correlations of a factor's slopes, and predictions "
    "at new rows or levels are not checked. The answers' own search for modes is wide but finite: a mode that both it "
    "and the package missed would pass unseen."
)
SUITE = Suite(
    "Hard designs for correlated effects, smooths and the regularised horseshoe",
    KINDS,
    designs,
    design,
    Features._fields,
    quick=("vanishing_scales", 0),
    fitted=FITTED,
    checked_in_fits="their coefficients, of the correlations of numbers' effects, and in most of three predictions",
    not_covered=NOT_COVERED,
)

if __name__ == "__main__":
    hard_study(__doc__, SUITE)
