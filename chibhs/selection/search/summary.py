"""The posteriors of the families, joined into one record. The families are equally likely a priori."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from chibhs.arrays import Floats, Ints, blocks_of
from chibhs.data.design import Design
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.results.records import (
    Averaged,
    FamilyShare,
    Inclusion,
    ModelSummary,
    Row,
    SearchRecord,
    TableRecord,
)
from chibhs.sampling.posterior.draws import Draws
from chibhs.sampling.posterior.prediction import weighted_quantiles
from chibhs.sampling.posterior.summary import intercept_name
from chibhs.selection.averaging import mixture_doubts
from chibhs.selection.search.family import Family, Listed, Sample, across_families, indices, quotient
from chibhs.selection.search.options import SearchOptions
from chibhs.selection.search.space import Space
from chibhs.selection.search.stand_ins import find_stand_ins
from chibhs.selection.table import build_table

# With a larger error in the log odds the delta method is poor, so at most a bound on the Bayes factor is given.
_LARGEST_LOG_ODDS_SE = 0.5
# An error is itself an estimate, so it draws a warning only when it is this many times its target.
_TARGET_SLACK = 1.1
# A chain's least error is one over its draws, so this is the rule of three for a state that it never saw.
_BOUND_IN_SE = 3.0
# No bound rests on a smaller probability, which could be the rounding of a sum.
_LEAST_BOUND = 1e-15
# The draws are summarised in blocks of about this many numbers, to bound the memory.
_BLOCK_VALUES = 2_000_000
_DOUBTFUL_AVERAGES = "Do not rely on the averaged coefficients or on predictions; fit the best models instead."
_UNKNOWN_TOTAL = (
    "The search stopped before it had weighed the whole space. The models' probabilities are among those "
    "listed alone, and so too high."
)


class Joint:
    """The posterior over families and subsets together.

    A family's entry in `weights` is its share of the total evidence. Any posterior probability, such as a term's in
    `inside`, is the weighted mean of the families' own. Their Monte Carlo errors are taken as independent.
    """

    def __init__(self, families: Sequence[Family], space: Space, is_cancelled: bool) -> None:
        self.is_cancelled, self.has_chain = is_cancelled, any(family.strategy == "chain" for family in families)
        self.families, self.space, self.design = families, space, families[0].model.design
        self.log_totals = np.array([_log_total(family) for family in families])
        self.log_total = float(log_sum_exp(self.log_totals))
        self.weights = np.exp(self.log_totals - self.log_total) if len(families) > 1 else np.ones(1)
        self.total_variances = self.weights**2 * [family.log_total_variance for family in families]
        self.inside = np.minimum(self.weights @ [family.inside for family in families], 1.0)

    @property
    def mixture(self) -> list[tuple[Draws, float]]:
        """This pairs each family's draws with its weight. It is empty if Ctrl-C left any family without draws."""
        weights = self.weights.tolist()
        parts = [(family.draws, weight) for family, weight in zip(self.families, weights, strict=True) if family.draws]
        return parts if len(parts) == len(self.families) else []

    def record(self, search: SearchOptions, seed: int, notes: Sequence[str], warnings: Sequence[str]) -> SearchRecord:
        """Gather the table, the inclusion probabilities and the averaged coefficients.

        The median model (Barbieri and Berger, 2004) has the terms that are more likely in than out, and those that they
        need.
        """
        inclusion = self._inclusion()
        largest, target = max((item.se for item in inclusion), default=0.0), search.target_inclusion_se
        if largest > _TARGET_SLACK * target:
            warnings = [
                *warnings,
                f"The inclusion probabilities have errors up to {largest:.2g}; the target is {target:g}.",
            ]
        is_likely = self.inside > 0.5
        median = self.design.subset(indices(self.space.with_needs(is_likely)))
        return SearchRecord(
            formula=self.design.formula,
            model_prior=str(search.parsed_model_prior),
            strategy="chain" if self.has_chain else "enumeration",
            log10_space_size=self.space.log_count / math.log(10) + math.log10(len(self.families)),
            models_visited=sum(family.visited for family in self.families),
            table=self._table(search.top, seed, notes, warnings),
            inclusion=inclusion,
            size_probabilities=tuple((self.weights @ [family.sizes for family in self.families]).tolist()),
            size_prior_probabilities=tuple(self.space.size_prior.tolist()),
            median_model=median.formula,
            coefficients=self._coefficients(),
            families=self._shares(),
            stand_ins=find_stand_ins(self.design, self._sample(), self.inside, ~self.space.forced),
        )

    def _sample(self) -> Sample:
        samples = [family.sample for family in self.families]
        weights = [weight * each.weights for weight, each in zip(self.weights, samples, strict=True)]
        return Sample(np.concatenate([each.packed for each in samples]), np.concatenate(weights))

    def _log_odds_se(self, outside: Floats) -> Floats:
        """Return the error of each term's log odds of inclusion, by the delta method.

        It is arranged so that a probability near 0 or 1 keeps its digits.
        """
        variance = np.zeros(len(outside))
        for family, weight in zip(self.families, self.weights, strict=True):
            ins, outs = quotient(weight * family.inside, self.inside), quotient(weight * family.outside, outside)
            by_odds, by_total = ins * family.outside + outs * family.inside, ins - outs
            variance += by_odds * (by_odds * family.variance + 2 * by_total * family.covariance)
            variance += by_total**2 * family.log_total_variance
        return np.sqrt(np.maximum(variance, 0))

    def _inclusion(self) -> tuple[Inclusion, ...]:
        """Give each term its probability and its two Bayes factors, or bounds on those that are unresolved.

        The inclusion Bayes factor is the term's posterior odds over its prior odds.
        """
        outsides = self.weights @ [family.outside for family in self.families]
        resolution = max(family.resolution for family in self.families)
        # A chain may have missed states that are rarer than one in all its draws.
        least_se = resolution if self.has_chain else 0.0
        # A bound leans on the errors being right, and on the whole space having been weighed.
        may_bound = not self.is_cancelled and all(family.reliable for family in self.families)
        found = []
        columns = (self.inside, outsides, self._log_odds_se(outsides), self.space.prior_inclusion, self.space.forced)
        for term, inside, outside, odds_se, prior, forced in zip(
            self.design.terms, *(column.tolist() for column in columns), strict=True
        ):
            item = Inclusion(term.name, inside, max(inside * outside * odds_se, least_se), prior, None)
            if forced:
                item = Inclusion(term.name, 1.0, 0.0, 1.0, None, forced=True)
            elif min(inside, outside) > resolution and odds_se < _LARGEST_LOG_ODDS_SE and 0 < prior < 1:
                log_factor = math.log(inside) - math.log(outside) - math.log(prior / (1 - prior))
                item = replace(item, log_bayes_factor=log_factor, log_bayes_factor_se=odds_se)
            elif may_bound and 0 < prior < 1:
                item = replace(item, log_bayes_factor_bound=_odds_bound(inside, outside, item.se, prior))
            found.append(item)
        matched = across_families([family.matched for family in self.families], self.log_totals)
        bounds = self._matched_bounds(
            np.array([_at_most(*pair) for pair in zip(outsides, (item.se for item in found), strict=True)])
        )
        for term, (log_factor, se) in enumerate(np.transpose(matched).tolist()):
            if math.isfinite(log_factor):
                found[term] = replace(found[term], matched_log_bayes_factor=log_factor, matched_log_bayes_factor_se=se)
            elif may_bound and not found[term].forced and bounds[term] > 0:
                found[term] = replace(found[term], matched_log_bayes_factor_bound=float(bounds[term]))
        return tuple(found)

    def _matched_bounds(self, outside: Floats) -> Floats:
        """Return the least that each log factor can be, or 0 if that is less, given the most chance of being `outside`.

        The factor's denominator is the posterior sum of the pairs' weights over some of the models without the term. So
        it is at most that chance times the largest weight. A family whose numerator is unresolved adds nothing to it.
        """
        numerators = [
            family.matched.log_numerator - _BOUND_IN_SE * np.sqrt(family.matched.numerator_variance)
            for family in self.families
        ]
        above = np.nansum(self.weights[:, None] * np.exp(numerators), axis=0)
        return np.log(np.maximum(quotient(above, outside * self.space.pair_weights[1].max()), 1.0))

    def _shares(self) -> tuple[FamilyShare, ...]:
        """Return each family's posterior probability, with its error by the delta method."""
        shares = []
        for index, (family, weight) in enumerate(zip(self.families, self.weights, strict=True)):
            others = np.delete(self.total_variances, index).sum()
            se = weight * math.sqrt(others + np.delete(self.weights, index).sum() ** 2 * family.log_total_variance)
            shares.append(FamilyShare(str(family.model.prior), str(family.model.likelihood), float(weight), float(se)))
        return tuple(shares)

    def _table(self, top: int, seed: int, notes: Sequence[str], warnings: Sequence[str]) -> TableRecord:
        entries = [(index, item) for index, family in enumerate(self.families) for item in family.listed]
        entries.sort(key=lambda entry: -_log_weight(entry[1]))
        failed = [entry for entry in entries if entry[1].outcome.estimate is None]
        entries = entries[: min(top, len(entries) - len(failed))] + failed[:top]
        table = build_table(
            [ModelSummary.of(self.families[index].model.subset(indices(item.terms))) for index, item in entries],
            [item.outcome for _, item in entries],
            [math.exp(item.log_prior) / len(self.families) for _, item in entries],
            seed=seed,
            notes=[*notes, *(note for family in self.families for note in family.notes)],
            interrupted=self.is_cancelled,
        )
        is_weighed = all(family.log_total is not None for family in self.families)
        doubts = [text for family in self.families for text in family.doubts_of_draws]
        doubts = [f"{text} {_DOUBTFUL_AVERAGES}" for text in doubts or (self.mixture and mixture_doubts(self.mixture))]
        if not is_weighed:
            doubts.append(_UNKNOWN_TOTAL)
        return replace(
            table,
            rows=tuple(self._with_posterior_probability(row, *entries[row.position]) for row in table.rows),
            reliable=table.reliable and not doubts and all(family.reliable for family in self.families),
            warnings=(*warnings, *self._family_warnings(), *doubts, *table.warnings),
        )

    def _family_warnings(self) -> list[str]:
        return [
            f"With {family.model.prior} and {family.model.likelihood}: {text}" if len(self.families) > 1 else text
            for family in self.families
            for text in family.warnings
        ]

    def _with_posterior_probability(self, row: Row, family: int, item: Listed) -> Row:
        """Replace a row's probability among the listed models by that among all of them, with its error."""
        if row.estimate is None:
            return row
        probability = min(math.exp(_log_weight(item) - self.log_total), 1.0)
        variance = self.total_variances.sum() + row.estimate.se**2 * (1 - 2 * self.weights[family] * item.influence)
        return replace(row, probability=probability, probability_se=probability * math.sqrt(max(variance, 0.0)))

    def _coefficients(self) -> tuple[Averaged, ...]:
        """Return each coefficient's model-averaged mean, sd and central 95% interval, in the data's units.

        The mean is of the draws' conditional means where those are known, which has the smaller error.
        """
        names = (intercept_name(self.design.coefficient_names), *self.design.coefficient_names)
        places, mean = {name: place for place, name in enumerate(names)}, np.zeros(len(names))
        drawn, weights = [], []
        for family, weight in zip(self.families, self.weights, strict=True):
            if family.draws is None:
                return ()
            design = family.draws.model.design
            own = np.array([0, *(places[name] for name in design.coefficient_names)])
            values = _in_data_units(design, family.draws.coefficients)
            mean[own] += weight * (values if family.means is None else _in_data_units(design, family.means)).mean(
                axis=0
            )
            drawn.append((own, values))
            weights.append(np.full(len(values), weight / len(values)))
        weight, spread = np.concatenate(weights), np.zeros((3, len(names)))
        used = np.unique(np.concatenate([own[values.any(axis=0)] for own, values in drawn]))
        for block in blocks_of(len(used), len(weight), _BLOCK_VALUES):
            columns = used[block]
            values = np.vstack([_columns(values, own, columns) for own, values in drawn])
            spread[0, columns] = np.sqrt(weight @ (values - mean[columns]) ** 2)
            spread[1:, columns] = weighted_quantiles(values, weight, (0.025, 0.975))
        return tuple(
            Averaged(name, *row) for name, row in zip(names, np.vstack([mean, spread]).T.tolist(), strict=True)
        )


def _columns(values: Floats, own: Ints, wanted: Ints) -> Floats:
    """Return the `wanted` columns of `values`, which has only the ascending columns `own`. Any other is 0."""
    places = np.searchsorted(own, wanted).clip(max=len(own) - 1)
    columns: Floats = values[:, places] * (own[places] == wanted) + 0.0
    return columns


def _at_most(probability: float, se: float) -> float:
    return max(float(probability) + _BOUND_IN_SE * se, _LEAST_BOUND)


def _odds_bound(inside: float, outside: float, se: float, prior: float) -> float | None:
    """Bound the log inclusion Bayes factor, from the most that the rarer of its two probabilities can be.

    The bound is a lower one if positive and an upper one if negative. It is None if it would not settle the sign.
    """
    rare, sign = _at_most(min(inside, outside), se), 1 if inside > outside else -1
    if rare >= 0.5:
        return None
    bound = sign * math.log((1 - rare) / rare) - math.log(prior / (1 - prior))
    return bound if sign * bound > 0 else None


def _in_data_units(design: Design, coefficients: Floats) -> Floats:
    return np.column_stack(design.to_data_units(coefficients[:, -1], coefficients[:, :-1]))


def _log_weight(item: Listed) -> float:
    return -math.inf if item.outcome.estimate is None else item.outcome.estimate.log_evidence + item.log_prior


def _log_total(family: Family) -> float:
    """Return the family's log evidence, or the sum over its listed models if Ctrl-C came before that."""
    if family.log_total is not None:
        return family.log_total
    return float(log_sum_exp(np.array([-np.inf, *map(_log_weight, family.listed)])))
