"""A t-test as two models to compare, with the statistics of its samples."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.build import build_designs
from chibhs.data.dataset import Dataset
from chibhs.data.design import Design, Expression, Variable
from chibhs.data.expressions import per_row_option
from chibhs.data.formula import Formula, parse_formula
from chibhs.errors import DataError, listed
from chibhs.model.priors.cauchy import Cauchy
from chibhs.model.priors.jzs import JZS
from chibhs.results.records import Sample, TTestRecord
from chibhs.selection.designed.effect_size import EffectLikelihood
from chibhs.selection.designed.pairs import differences, unused_pairing

_SIGNS = {"two-sided": "", "greater": ">", "less": "<"}
_FORMS = "Write 'y ~ 1' for one sample, 'I(after - before) ~ 1' for pairs, or 'y ~ arm' for two samples."
# Differences that are equal on paper differ by the rounding of what was subtracted.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """The null and the alternative of the default Bayesian t-test (Rouder, Speckman, Sun, Morey and Iverson, 2009).

    Under the null, the mean or the difference of means is `mu`. Under the alternative it is mu + sigma d, with d ~
    Cauchy(0, `scale`), truncated at 0 if `alternative` is one-sided.

    `factor` tells two samples apart, and is None for one. `formula` is as the user gave it. `table` has the rows that
    the two models are to be given, which for pairs are their differences.
    """

    formula: str
    table: Dataset
    design: Design
    factor: Variable | None
    mu: float
    scale: float
    alternative: str

    @classmethod
    def of(cls, formula: str, table: Dataset, pair: Any, mu: float, scale: float, alternative: str) -> Self:
        """Read a formula as a one-sample, two-sample or paired test, and refuse any other. `pair` names subjects."""
        subjects = per_row_option("pair", pair, table)
        table.reserved += subjects.columns if subjects else ()
        # Parsing notes any name in another letter case, which the two models' own formulas no longer have.
        parsed = parse_formula(formula, table, table.reserved)
        _require_one_response(parsed)
        design = _design(formula, table)
        _require_form_of_test(design)
        factor = next(iter(design.inputs), None)
        if factor is not None:
            _require_two_groups(design, parsed.response, factor)
            if factor.levels is None:
                as_factor = f"{design.sources.response_spelling} ~ C({factor.expression.spelling})"
                design = _design(as_factor, table)
                (factor,) = design.inputs
        if subjects is not None:
            if factor is None:
                raise DataError(
                    "pair needs a row for each measurement and the factor that tells them apart, as in "
                    "'score ~ time'. For differences, as in 'I(after - before) ~ 1', leave it out."
                )
            of_differences, table = differences(table, design, factor, subjects)
            design, factor = _design(of_differences, table), None
        elif factor is not None:
            table.notes = [*table.notes, *unused_pairing(table.copy(), design, factor)]
        stated = cls(formula, table, design, factor, mu, scale, alternative)
        stated._require_noise()
        return stated

    @property
    def formulas(self) -> list[str]:
        """These are the formulas of the null and then of the alternative."""
        response, sign = self.design.sources.response_spelling, _SIGNS[self.alternative]
        if self.factor is None:
            null, free, condition = "0", "1", f"Intercept {sign} 0"
        else:
            earlier, later = self.factor.level_name(0), self.factor.level_name(1)
            null, free, condition = "1", self.factor.expression.spelling, f"{later} {sign} {earlier}"
        return [f"{response} ~ {null}", f"{response} ~ {free}" + (f" where {condition}" if sign else "")]

    def model_options(self) -> dict[str, Any]:
        """Return what `compare` needs beside the formulas. The null's value is an offset."""
        if self.factor is None:
            return {"prior": JZS(), "intercept": Cauchy(self.scale), "offset": self.mu or None}
        offset = np.zeros(self.table.given)
        offset[self.design.rows] = self.mu * self.design.inputs[self.factor]
        # The prior of jzs is on an orthonormal contrast, which is the difference over the root of 2.
        return {"prior": JZS(fixed=self.scale / math.sqrt(2)), "offset": offset if self.mu else None}

    def record(self) -> TTestRecord:
        """Compute the samples' statistics, Student's t with a pooled variance, and the effect size's posterior."""
        samples = self._samples()
        freedom, size = self.design.n - len(samples), 1 / sum(1 / sample.n for sample in samples)
        difference = samples[-1].mean - (samples[0].mean if len(samples) > 1 else 0.0)
        pooled_sd = math.hypot(*((sample.sd or 0.0) * math.sqrt((sample.n - 1) / freedom) for sample in samples))
        t = (difference - self.mu) / pooled_sd * math.sqrt(size)
        likelihood = EffectLikelihood(t, freedom, size, self.scale, self.alternative)
        return TTestRecord(
            formula=self.formula,
            response=self.design.response.name,
            mu=self.mu,
            scale=self.scale,
            alternative=self.alternative,
            samples=samples,
            t=t,
            df=freedom,
            effect_size=likelihood.summary(),
            densities=likelihood.densities(),
            by_scale=likelihood.by_scale(),
        )

    def _split(self) -> dict[str, Floats]:
        response = self.design.response
        if self.factor is None:
            return {response.name: response.values}
        codes = self.design.inputs[self.factor]
        return {level: response.values[codes == code] for code, level in enumerate(self.factor.levels or ())}

    def _samples(self) -> tuple[Sample, ...]:
        samples = []
        for name, values in self._split().items():
            unit = float(np.abs(values).max()) or 1.0  # Squares could overflow.
            sd = unit * float((values / unit).std(ddof=1)) if len(values) > 1 else None
            samples.append(Sample(name, len(values), unit * float((values / unit).mean()), sd))
        return tuple(samples)

    def _require_noise(self) -> None:
        samples, name = self._samples(), self.design.response.name
        if self.design.n == len(samples):
            raise DataError(f"Each group has one value of {name!r}, so there is no spread to judge them by.")
        if all((sample.sd or 0.0) <= _ROUNDING * abs(sample.mean) for sample in samples):
            where = f"within each group of {self.factor.expression.name!r}" if self.factor else "over the rows used"
            raise DataError(
                f"{name!r} is constant {where}. A t-test measures an effect against the spread of the data, and these "
                "have none. Check that this is the right column."
            )


def _design(formula: str, table: Dataset) -> Design:
    return build_designs([formula], table, standardize="none")[0]


def _in_two_columns(first: Expression, second: Expression) -> str:
    return (
        f"If {first.name!r} and {second.name!r} are paired measurements, write 'I({first.spelling} - "
        f"{second.spelling}) ~ 1'. If they are independent samples, put them in one column, beside another that names "
        f"each value's sample. In Python, test 'value ~ variable' on data[{[*first.columns, *second.columns]}].melt()."
    )


def _require_one_response(formula: Formula) -> None:
    if formula.failures is not None:
        raise DataError(f"A t-test has one response. {_in_two_columns(formula.response, formula.failures)}")
    if formula.censoring or formula.seconds:
        raise DataError(
            "A t-test takes no censoring or second formula. Give compare the two hypotheses, as in "
            "['y ~ 1; sigma ~ group', 'y ~ group; sigma ~ group'] with prior='jzs' for unequal variances."
        )


def _require_form_of_test(design: Design) -> None:
    if design.response.labels:
        raise DataError(
            f"A t-test needs a response of numbers, but {design.response.name!r} holds "
            f"{listed(design.response.labels, 3)}. The measurement goes before the '~', and the groups after it."
        )
    if design.groups:
        raise DataError(
            "A t-test takes no group terms. For pairs, leave them out and name the subjects' column as pair. "
            "With more than one row for a subject at each level, give this formula to anova."
        )
    if design.condition is not None:
        raise DataError(
            "A t-test takes no condition. For a one-sided test, set alternative to 'greater' or 'less'. "
            "To choose rows, use subset."
        )
    if design.offset_name is not None or not design.has_intercept:
        raise DataError(f"A t-test states its own null hypothesis, whose value is mu. {_FORMS}")
    if len(design.inputs) > 1:
        names = listed(variable.expression.name for variable in design.inputs)
        raise DataError(f"A t-test has one predictor at most, and this formula has {names}. Use anova for several.")


def _require_two_groups(design: Design, response_expression: Expression, variable: Variable) -> None:
    name, count = variable.expression.name, len(np.unique(design.inputs[variable]))
    if count == 2 and variable.width == 1:
        return
    if count == 1:
        raise DataError(f"A t-test compares two groups, but {name!r} has only one value in the rows used. {_FORMS}")
    if variable.levels is not None:
        raise DataError(
            f"A t-test compares two groups, but {name!r} has {count:,}: {listed(variable.levels, 5)}. "
            "Use anova, or keep the rows of two of them with subset."
        )
    response, spelling = design.sources.response_spelling, variable.expression.spelling
    as_groups = f" If they label groups, give '{response} ~ C({spelling})' to anova." if 2 * count <= design.n else ""
    raise DataError(
        f"A t-test compares two groups, but {name!r} has {count:,} different numbers.{as_groups} "
        f"{_in_two_columns(response_expression, variable.expression)}"
    )
