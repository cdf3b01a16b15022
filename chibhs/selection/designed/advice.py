"""Notes on the common mistakes in an ANOVA's formula, each with its remedy."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.data.design import Design, Expression, Grouping, Variable
from chibhs.data.expressions import spelled, split_formulas, tokenize
from chibhs.data.traps import codes_note, looks_coded
from chibhs.errors import listed
from chibhs.results.ranking import LOG_BAYES_FACTOR_STEPS

SMALL_SLOPES_PRIOR = "half_cauchy(scale=1)"
# A designed factor seldom has more levels, so a column with more values is taken for a measurement.
_MOST_CODES = 10
# Another prior is advised only on very strong evidence, so that the note stays rare.
_VERY_STRONG = LOG_BAYES_FACTOR_STEPS[-1]


def advice(design: Design) -> list[str]:
    """Return notes on factors coded as numbers, and on missing random slopes. `design` must still have its `inputs`."""
    coded = _coded_columns(design)
    return [*([codes_note(coded, _with_factors(design, coded))] if coded else []), *_missing_slopes(design)]


def advice_on_stacked(design: Design) -> list[str]:
    """Return only the note on factors coded as numbers, judged from one row for each subject.

    With `within` the design's formula is not the user's, and it has all the slopes that it can.
    """
    once = np.unique(design.groups[0].grouping.codes, return_index=True)[1]
    coded = _coded_columns(replace(design, inputs={part: values[once] for part, values in design.inputs.items()}))
    return [codes_note(coded)] if coded else []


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
    variables = dict.fromkeys(part for term in design.terms for part in term.parts)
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


def _missing_slopes(design: Design) -> list[str]:
    """Return a note if some term varies within the levels of a grouping factor, and has no random slope there."""
    predictors = _key(part for term in design.terms for part in term.parts)
    # (1 | subject:a) does the work of a slope, and is no unit of its own.
    present = {_key((*term.parts, *term.grouping.factors)) for term in design.groups}
    units = [each for each in dict.fromkeys(t.grouping for t in design.groups) if not _key(each.factors) & predictors]
    wanted, confounded = dict[Grouping, list[Sequence[Variable]]](), dict[Grouping, list[Sequence[Variable]]]()
    for unit in units:
        within = [[part for part in term.parts if _varies(design.inputs[part], unit)] for term in design.terms]
        for slope in {_key(parts): parts for parts in within if parts}.values():
            if _key((*slope, *unit.factors)) not in present:
                (wanted if _is_replicated(design, slope, unit) else confounded).setdefault(unit, []).append(slope)
    if wanted:
        return [
            f"There is no random slope for {_described(wanted)}. The models then assume that an effect is the same "
            f"for all, which can overstate its evidence. To let it differ, use: {_with_slopes(design, wanted)}"
        ]
    if confounded and not any(term.parts for term in design.groups) and len(present) == len(units):
        return [
            f"There is no random slope for {_described(confounded)}. With no repeated rows, it could not be told "
            f"from the noise, so it is not needed. With repeats, use: {_with_slopes(design, confounded)}"
        ]
    return []


def _cell_sizes(unit: Grouping, columns: Iterable[Floats]) -> Ints:
    """Count the rows of each combination that occurs of the unit's level and these values."""
    return np.unique(np.column_stack([unit.codes, *columns]), axis=0, return_counts=True)[1]


def _varies(values: Floats, unit: Grouping) -> bool:
    return len(_cell_sizes(unit, [values])) > unit.size


def _is_replicated(design: Design, slope: Sequence[Variable], unit: Grouping) -> bool:
    """Say whether some rows are left to measure the noise by, once each level has this slope."""
    cells = _cell_sizes(unit, [design.inputs[part] for part in slope if part.levels is not None])
    return int(cells.max()) > math.prod(part.width + 1 for part in slope if part.levels is None)


def _described(slopes: dict[Grouping, list[Sequence[Variable]]]) -> str:
    return "; nor for ".join(
        f"{listed(':'.join(part.expression.name for part in slope) for slope in own)}, which "
        f"{'varies' if len(own) == 1 else 'vary'} within {unit.name!r}"
        for unit, own in slopes.items()
    )


def _spelling(variables: Iterable[Variable]) -> str:
    return ":".join(variable.expression.spelling for variable in variables)


def _with_slopes(design: Design, slopes: dict[Grouping, list[Sequence[Variable]]]) -> str:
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
