"""What a predictive check finds, as plain values. It holds summaries alone, and no value of a row."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

# A p-value within this of 0 or 1 is a misfit. At most five statistics have two tails, and with those that have one
# they make at most 13 tails, so no more than about one true model in 15 is flagged.
TAIL = 0.005

Kind: TypeAlias = Literal["continuous", "quantile", "semicontinuous", "count", "binomial", "ratings", "censored"]


@dataclass(frozen=True)
class Statistic:
    """One discrepancy, in the data and in the replicates.

    Attributes:
        observed: the data's value, as its median over the draws.
        lower, upper: the ends of the middle 95% of the replicates' values.
        p_value: the share of replicates that exceed the data. A tie counts as a half.
        term: for a statistic that is taken along each term, the term where the data's is largest. Its value is the
            largest over the terms, in the data and in each replicate alike, so that more terms bring no more false
            alarms. Only a high value of it is a misfit.
    """

    name: str
    observed: float
    lower: float
    upper: float
    p_value: float
    term: str | None = None

    @property
    def misfit(self) -> bool:
        return self.p_value < TAIL or (self.term is None and 1 - self.p_value < TAIL)

    @property
    def is_high(self) -> bool:
        return self.p_value < 0.5


@dataclass(frozen=True)
class Bin:
    """The data's share in the bin at `place`, and the middle 95% of the replicates' shares.

    Attributes:
        expected: the replicates' mean share, which files before format version 5 lack.
        label: the rating, or the range of counts.
        part: 0 for a share of all the rows, or else which part of them it is, from 1 for the lowest linear predictors.
    """

    place: float
    observed: float
    lower: float
    upper: float
    expected: float | None = None
    label: str = ""
    part: int = 0


@dataclass(frozen=True)
class Cure:
    """A change to a model that misfits.

    Attributes:
        change: another likelihood; a term in the second formula of `parameter`, as it stands or as a curve; or a curve
            in the mean.
        spelling: the likelihood or the term, as a user would write it.
        gain: the rise in the maximised log likelihood, less Schwarz's penalty for any more parameters. It is None for
            a likelihood of another kind of response, whose probabilities cannot be set against the model's densities.
    """

    change: Literal["likelihood", "second formula", "curved second formula", "curve"]
    spelling: str
    gain: float | None
    parameter: str = ""


@dataclass(frozen=True)
class PredictiveCheck:
    """The result of a check. Its `cures` are the best change that was tried, and any that did about as well.

    The `bins` depend on the `kind`. The ends of a histogram take in all that lies beyond them.

    | kind | bins |
    | --- | --- |
    | continuous | a histogram of the residuals over sigma |
    | quantile, semicontinuous | a histogram of the quantile residuals, of the positive rows where there are zeros |
    | count | a histogram of the counts |
    | binomial | the share of successes at each fitted probability |
    | ratings | the share of each category, in all the rows and in each part of them |
    | censored | the estimated share of the responses that are above each place |
    """

    kind: Kind
    rows: int
    replicates: int
    statistics: tuple[Statistic, ...]
    bins: tuple[Bin, ...]
    cures: tuple[Cure, ...] = ()

    @property
    def misfits(self) -> list[Statistic]:
        return [item for item in self.statistics if item.misfit]

    @property
    def has_rootogram(self) -> bool:
        return self.kind == "count" and all(each.expected is not None for each in self.bins)


Findings: TypeAlias = tuple[tuple[Statistic, ...], tuple[Bin, ...]]
