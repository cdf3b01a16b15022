"""Notes on the common mistakes in an ANOVA's formula, each with its remedy."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.data.design import Design, Expression, Grouping, Variable
from chibhs.data.expressions import spelled, split_formulas, tokenize
from chibhs.data.traps import codes_note, looks_coded
from chibhs.errors import listed
from chibhs.model.likelihoods.base import Likelihood
from chibhs.model.likelihoods.supports import Binomial, Counts
from chibhs.model.likelihoods.zeros import ZEROS
from chibhs.results.ranking import LOG_BAYES_FACTOR_STEPS

# For each grouping factor, the variables of some slopes.
Slopes: TypeAlias = dict[Grouping, list[Sequence[Variable]]]

SMALL_SLOPES_PRIOR = "half_cauchy(scale=1)"
# A designed factor seldom has more levels, so a column with more values is taken for a measurement.
_MOST_CODES = 10
# Another prior is advised only on very strong evidence, so that the note stays rare.
_VERY_STRONG = LOG_BAYES_FACTOR_STEPS[-1]


def advice(design: Design, likelihood: Likelihood) -> list[str]:
    """Return notes on the response, on factors coded as numbers, and on missing random slopes.

    `design` must still have its `inputs`.
    """
    coded = _coded_columns(design)
    return [
        *_binary_as_numbers(design, likelihood),
        *_cells_as_counts(design),
        *([codes_note(coded, _with_factors(design, coded))] if coded else []),
        *_missing_slopes(design, likelihood),
    ]


def advice_on_stacked(design: Design, likelihood: Likelihood) -> list[str]:
    """Return the notes that suit `within`, where the design's formula is not the user's.

    Codes are judged from one row for each subject. Only the highest slope can be missing, and that matters only where
    the likelihood has no spread of its own to take it up.
    """
    subjects = design.groups[0].grouping
    once = np.unique(subjects.codes, return_index=True)[1]
    coded = _coded_columns(replace(design, inputs={part: values[once] for part, values in design.inputs.items()}))
    notes = [*_binary_as_numbers(design, likelihood), *([codes_note(coded)] if coded else [])]
    if _has_fixed_spread(design, likelihood) and (slopes := _absent_slopes(design).get(subjects)):
        added = f"({' + '.join(map(_spelling, slopes))} || {_spelling(subjects.factors)})"
        notes.append(f"{_overstated({subjects: slopes})} To let it differ, add {added} to the formula.")
    return notes


def small_slopes(gain: float) -> tuple[str, ...]:
    """Return a note if the data very strongly favour smaller random effects than the default prior allows.

    `gain` is the log Bayes factor of the full model for SMALL_SLOPES_PRIOR over the group prior of jzs.
    """
    if gain < _VERY_STRONG:
        return ()
    return (
        "The random effects vary less than the default prior allows, which can hide a real effect. With "
        f"groups='{SMALL_SLOPES_PRIOR}' the full model's log evidence is {gain:,.0f} higher, so run that as well.",
    )


def _coded_columns(design: Design) -> list[Expression]:
    """Find the numeric predictors that look like a factor's codes.

    They are never made a factor unasked, since a formula must mean the same in every call.
    """
    smoothed = {term.line for term in design.terms}
    variables = dict.fromkeys(p for term in design.terms for p in term.parts if p.expression.line not in smoothed)
    return [each.expression for each in variables if each.levels is None and _looks_coded(each, design.inputs[each])]


def _looks_coded(variable: Variable, values: Floats) -> bool:
    """In an ANOVA, a few repeated numbers are enough."""
    counts = np.unique(values, return_counts=True)[1]
    is_few = variable.expression.is_column and len(counts) <= _MOST_CODES and counts.min() > 1
    return is_few or looks_coded(variable, values)


def _with_factors(design: Design, columns: Sequence[Expression]) -> str:
    """Rewrite the formula with C() round each of these columns, except in a calculation or as a grouping factor."""
    text = ";".join(split_formulas(design.formula)[0])
    if any(token.text == "." for token in tokenize(text)):
        text = ";".join(split_formulas(design.subset(range(len(design.terms))).formula)[0])
    tokens, names = tokenize(text), {column.name for column in columns}
    is_term = [False]  # For each open bracket, and outside them all.
    for index, token in enumerate(tokens):
        if token.text in ("(", "{"):
            is_term.append(is_term[-1] and token.text == "(" and tokens[index - 1].kind != "word")
        elif token.text in (")", "}"):
            is_term.pop()
        elif token.text in ("~", "|", ";"):
            is_term[-1] = token.text == "~"
        elif is_term[-1] and token.name in names:
            tokens[index] = replace(token, text=f"C({token.text})")
    return spelled(tokens)


def _key(variables: Iterable[Variable]) -> frozenset[Expression]:
    return frozenset(replace(variable.expression, as_factor=False) for variable in variables)


def _binary_as_numbers(design: Design, likelihood: Likelihood) -> list[str]:
    response = design.response
    if not likelihood.has_linear_mean or response.is_text or not np.array_equal(np.unique(response.values), (0, 1)):
        return []
    return [
        f"{response.name!r} is 0 or 1 in every row, and the {likelihood.name} likelihood takes it for a measurement. "
        "For failures and successes, use the likelihood 'logistic'."
    ]


def _cells_as_counts(design: Design) -> list[str]:
    """With no group terms, cbind(a, b) may be two measurements of each subject, for which `within` was forgotten."""
    spelling = design.sources.response_spelling
    if design.groups or design.trials is None or not spelling.startswith("cbind("):
        return []
    return [f"{spelling} is read as successes and failures. If they are repeated measures, give within."]


def _has_fixed_spread(design: Design, likelihood: Likelihood) -> bool:
    """Say whether a row's variance follows from its mean, so that one row for each cell can show a random slope.

    A sigma, a free size or cutpoints would take up that slope, and a single trial has no spread to exceed.
    """
    if design.standard_errors_name is not None:
        return True
    if isinstance(likelihood, Binomial):
        return design.trials is not None and design.trials.max() > 1
    is_count = likelihood.measure.name == Counts.measure.name
    return is_count and all(each.name == ZEROS for each in likelihood.parameters)


def _group_keys(design: Design) -> set[frozenset[Expression]]:
    return {_key((*term.parts, *term.grouping.factors)) for term in design.groups}


def _absent_slopes(design: Design) -> Slopes:
    """Find, for each unit such as the subject, the terms that vary within its levels and have no random slope."""
    predictors, present = _key(part for term in design.terms for part in term.parts), _group_keys(design)
    # (1 | subject:a) does the work of a slope, and is no unit of its own.
    units = [each for each in dict.fromkeys(t.grouping for t in design.groups) if not _key(each.factors) & predictors]
    absent: Slopes = {}
    for unit in units:
        within = [[part for part in t.parts if _varies(design.inputs[part], unit)] for t in design.terms if not t.line]
        slopes = {_key(parts): parts for parts in within if parts}.values()
        absent[unit] = [slope for slope in slopes if _key((*slope, *unit.factors)) not in present]
    return absent


def _missing_slopes(design: Design, likelihood: Likelihood) -> list[str]:
    """Return a note if some term varies within the levels of a grouping factor, and has no random slope there."""
    absent, needs_no_repeats = _absent_slopes(design), _has_fixed_spread(design, likelihood)
    wanted: Slopes = {}
    confounded: Slopes = {}
    for unit, slopes in absent.items():
        for slope in slopes:
            shows = needs_no_repeats or _is_replicated(design, slope, unit)
            (wanted if shows else confounded).setdefault(unit, []).append(slope)
    if wanted:
        return [f"{_overstated(wanted)} To let it differ, use: {_with_slopes(design, wanted)}"]
    if confounded and not any(term.parts for term in design.groups) and len(_group_keys(design)) == len(absent):
        rival = "the noise" if likelihood.has_sigma else "the chance variation of a row"
        return [
            f"There is no random slope for {_described(confounded)}. With no repeated rows, it could not be told "
            f"from {rival}, so it is not needed. With repeats, use: {_with_slopes(design, confounded)}"
        ]
    return []


def _overstated(slopes: Slopes) -> str:
    return (
        f"There is no random slope for {_described(slopes)}. The models then assume that an effect is the same "
        "for all, which can overstate its evidence."
    )


def _cell_sizes(unit: Grouping, columns: Iterable[Floats]) -> Ints:
    """Count the rows of each combination that occurs of the unit's level and these values."""
    return np.unique(np.column_stack([unit.codes, *columns]), axis=0, return_counts=True)[1]


def _varies(values: Floats, unit: Grouping) -> bool:
    return len(_cell_sizes(unit, [values])) > unit.size


def _is_replicated(design: Design, slope: Sequence[Variable], unit: Grouping) -> bool:
    """Say whether some rows are left to measure the noise by, once each level has this slope."""
    cells = _cell_sizes(unit, [design.inputs[part] for part in slope if part.levels is not None])
    return int(cells.max()) > math.prod(part.width + 1 for part in slope if part.levels is None)


def _described(slopes: Slopes) -> str:
    return "; nor for ".join(
        f"{listed(':'.join(part.expression.name for part in slope) for slope in own)}, which "
        f"{'varies' if len(own) == 1 else 'vary'} within {unit.name!r}"
        for unit, own in slopes.items()
    )


def _spelling(variables: Iterable[Variable]) -> str:
    return ":".join(variable.expression.spelling for variable in variables)


def _with_slopes(design: Design, slopes: Slopes) -> str:
    (text, *seconds), condition = split_formulas(design.formula)
    text = text.strip()
    for unit, own in slopes.items():
        name, added = _spelling(unit.factors), " + ".join(map(_spelling, own))
        if found := re.search(rf"\(\s*1\s*\|\s*{re.escape(name)}\s*\)", text):
            text = f"{text[: found.start()]}({added} || {name}){text[found.end() :]}"
        else:
            text += f" + (0 + {added} || {name})"
    text = "; ".join([text, *map(str.strip, seconds)])
    return text if condition is None else f"{text} where {condition}"
