"""A t-test as two models to compare, with the statistics of its samples."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.build import build_designs
from chibhs.data.design import Design, Variable
from chibhs.errors import DataError, listed
from chibhs.model.priors.cauchy import Cauchy
from chibhs.model.priors.jzs import JZS
from chibhs.results.records import Sample, TTestRecord
from chibhs.selection.designed.effect_size import EffectLikelihood

_SIGNS = {"two-sided": "", "greater": ">", "less": "<"}
_FORMS = "Write 'y ~ 1' for one sample, 'I(after - before) ~ 1' for pairs, or 'y ~ arm' for two samples."
# Differences that are equal on paper differ by the rounding of what was subtracted.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """`factor` tells two samples apart, and is None for one. `formula` is as the user gave it."""

    formula: str
    design: Design
    factor: Variable | None
    mu: float
    scale: float
    alternative: str

    @classmethod
    def of(cls, formula: str, data: Any, mu: float, scale: float, alternative: str) -> Self:
        (design,) = build_designs([formula], data, standardize="none")
        _require_form_of_test(design)
        factor = next(iter(design.inputs), None)
        if factor is not None:
            _require_two_groups(design, factor)
            if factor.levels is None:
                as_factor = f"{design.sources.response_spelling} ~ C({factor.expression.spelling})"
                (design,) = build_designs([as_factor], data, standardize="none")
                (factor,) = design.inputs
        stated = cls(formula, design, factor, mu, scale, alternative)
        stated._require_noise()
        return stated

    @property
    def formulas(self) -> list[str]:
        """The null, then the alternative."""
        response, sign = self.design.sources.response_spelling, _SIGNS[self.alternative]
        if self.factor is None:
            null, free, condition = "0", "1", f"Intercept {sign} 0"
        else:
            earlier, later = self.factor.level_name(0), self.factor.level_name(1)
            null, free, condition = "1", self.factor.expression.spelling, f"{later} {sign} {earlier}"
        return [f"{response} ~ {null}", f"{response} ~ {free}" + (f" where {condition}" if sign else "")]

    def model_options(self, rows_given: int) -> dict[str, Any]:
        """What `compare` needs beside the formulas. The null's value is an offset."""
        if self.factor is None:
            return {"prior": JZS(), "intercept": Cauchy(self.scale), "offset": self.mu or None}
        offset = np.zeros(rows_given)
        offset[self.design.rows] = self.mu * self.design.inputs[self.factor]
        # The prior of jzs is on an orthonormal contrast, which is the difference over the root of 2.
        return {"prior": JZS(fixed=self.scale / math.sqrt(2)), "offset": offset if self.mu else None}

    def record(self) -> TTestRecord:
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


def _require_form_of_test(design: Design) -> None:
    if design.response.labels:
        raise DataError(
            f"A t-test needs a response of numbers, but {design.response.name!r} holds "
            f"{listed(design.response.labels, 3)}. The measurement goes before the '~', and the groups after it."
        )
    if design.groups:
        raise DataError(
            "A t-test takes no group terms. For pairs, put the two measurements in two columns and write "
            "'I(after - before) ~ 1'. With one row for each measurement, give this formula to anova."
        )
    if design.condition is not None:
        raise DataError("A t-test takes no condition. For a one-sided test, set alternative to 'greater' or 'less'.")
    if design.offset_name is not None or not design.has_intercept:
        raise DataError(f"A t-test states its own null hypothesis, whose value is mu. {_FORMS}")
    if len(design.inputs) > 1:
        names = listed(variable.expression.name for variable in design.inputs)
        raise DataError(f"A t-test has one predictor at most, and this formula has {names}. Use anova for several.")


def _require_two_groups(design: Design, variable: Variable) -> None:
    name, count = variable.expression.name, len(np.unique(design.inputs[variable]))
    if count == 2 and variable.width == 1:
        return
    if count == 1:
        raise DataError(f"A t-test compares two groups, but {name!r} has only one value in the rows used. {_FORMS}")
    if variable.levels is not None:
        raise DataError(
            f"A t-test compares two groups, but {name!r} has {count:,}: {listed(variable.levels, 5)}. "
            "Use anova, or keep the rows of two of them."
        )
    response, spelling = design.sources.response_spelling, variable.expression.spelling
    raise DataError(
        f"A t-test compares two groups, but {name!r} has {count:,} different numbers. If they label groups, give "
        f"'{response} ~ C({spelling})' to anova. If they are paired measurements, write "
        f"'I({response} - {spelling}) ~ 1'."
    )
